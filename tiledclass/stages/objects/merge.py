"""From each tile's pieces to the scene's objects: join them across seams, merge them, and renumber each tile."""

from dataclasses import dataclass, replace

import numpy as np

from tiledclass.errors import InputError
from tiledclass.io.files import fingerprint
from tiledclass.io.scenes.scene import Scene
from tiledclass.io.stores.archive import Archive
from tiledclass.io.stores.tile_store import TileStore
from tiledclass.objects import graph
from tiledclass.objects.settings import Segmentation
from tiledclass.plan.job import Job, TiledScene
from tiledclass.stages.objects.segment import Pieces
from tiledclass.tiling.tiles import Box


@dataclass(frozen=True)
class Segments:
    store: TileStore  # objects from 1, 0 where invalid
    sizes: np.ndarray


def merge(job: Job, tiled: TiledScene, pieces: Pieces, settings: Segmentation, trained: bool) -> Segments:
    """A `trained` model's parameters are sound, so a scene that is all one lake is no error."""
    tiling, key = pieces.store.tiling, fingerprint(pieces.store.key, settings)

    def number() -> Archive:
        regions, of_piece, starts = graph.join(tiling, pieces.summaries.get)
        joined = len(regions.sizes)
        objects = graph.merge(regions, float(settings.value("merge_distance")), settings.value("min_size"))
        if not trained:
            _refuse_degenerate(tiled.scene, settings, joined, regions.sizes)
        return {}, {"objects": objects[of_piece] + 1, "starts": starts, "sizes": regions.sizes}

    with job.stage("merge"):
        found = job.cached(tiled.work / "numbering.npz", fingerprint(key, tiling.size), number)[1]
    store = job.store(replace(tiled, tiling=tiling), tiled.work / "segments.zarr", ["object"], "int32", 0, key)
    job.fill("merge", store, _renumber, (pieces.store, found["objects"], found["starts"]))
    return Segments(store, found["sizes"])


def _renumber(shared: tuple[TileStore, np.ndarray, np.ndarray], box: Box) -> np.ndarray:
    pieces, objects, starts = shared
    across = -(-pieces.tiling.width // pieces.tiling.size)

    def renumbered(tile: Box) -> np.ndarray:
        row, column = pieces.tiling.index(tile)
        start, stop = starts[row * across + column :][:2]
        return np.r_[0, objects[start:stop]][pieces.read(tile)]

    return pieces.tiling.assemble(box, renumbered, np.zeros((1, *box.shape), np.int32))


def _refuse_degenerate(scene: Scene, settings: Segmentation, joined: int, sizes: np.ndarray) -> None:
    pixels, shifts = int(sizes.sum()), settings.method == "mean_shift"
    if sizes.max() > 0.999 * pixels:
        name = "min_size" if 2 * settings.value("min_size") > pixels else "merge_distance"
        name = "range_bandwidth" if shifts and joined == 1 else name
        others = "" if joined == 1 else f", or {'merge_distance' if name == 'min_size' else 'min_size'}"
        raise InputError(
            f"With segmentation.{name} {settings.value(name):g}, all of {scene.path} is one segment. Lower it{others}."
        )
    if len(sizes) > 0.7 * pixels:
        name = "range_bandwidth" if shifts else "merge_distance"
        raise InputError(
            f"With segmentation.{name} {settings.value(name):g}, "
            f"nearly every pixel of {scene.path} is its own segment. "
            "Raise it, or min_size."
        )
