"""Segmenting a whole scene: cut each tile into pieces, join and merge them, then renumber each tile."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tiledclass.errors import InputError
from tiledclass.features.stack import FeatureStack
from tiledclass.io.archive import Archive
from tiledclass.io.files import fingerprint
from tiledclass.io.scene import Scene
from tiledclass.io.shelf import Shelf
from tiledclass.io.store import Store
from tiledclass.objects.borsotti import criterion, segment_array
from tiledclass.objects.colors import ColorSpace
from tiledclass.objects.graph import join, merge
from tiledclass.objects.links import halo_of
from tiledclass.objects.pieces import cut_tile
from tiledclass.objects.settings import Segmentation
from tiledclass.pipeline.job import Job, Site
from tiledclass.pipeline.survey import Survey, preview_stride
from tiledclass.tiling.tiles import Box

WINDOW, WINDOWS = 256, 4  # what the search for parameters looks at


@dataclass(frozen=True)
class Segments:
    store: Store  # objects from 1, 0 where invalid
    sizes: np.ndarray


def choose_parameters(
    job: Job, site: Site, looked: Survey, stack: FeatureStack, settings: Segmentation
) -> tuple[Segmentation, list[Any]]:
    """The candidate with the lowest Borsotti criterion over sample windows, and each one's score."""
    candidates = settings.candidates()
    if len(candidates) == 1:
        return candidates[0], []
    space = ColorSpace.of(settings, stack)
    y, x = (axis * preview_stride(site.scene) for axis in np.nonzero(~np.isnan(looked.preview[0])))
    picks = np.random.default_rng(0).permutation(len(y))[:64]
    tiles = site.scene.grid.tiling(WINDOW)
    windows = list(dict.fromkeys(tiles.tile(int(y[i]) // WINDOW, int(x[i]) // WINDOW) for i in picks))[:WINDOWS]

    def score() -> Archive:
        tasks = [(candidate, window) for candidate in candidates for window in windows]
        found = job.engine.map(_try_window, (site.scene, space), tasks, job.label("segment"))
        return {}, {"scores": np.reshape(found, (len(candidates), len(windows))).sum(axis=1) / max(len(windows), 1)}

    with job.stage("segment"):
        scores = job.kept(site.work / "borsotti.npz", fingerprint(site.key, space, settings), score)[1]["scores"]
    tried = [candidate.plain() | {"borsotti": float(q)} for candidate, q in zip(candidates, scores, strict=True)]
    return candidates[int(np.argmin(scores))], tried


def _try_window(shared: tuple[Scene, ColorSpace], task: tuple[Segmentation, Box]) -> float:
    colors = shared[1].convert(shared[0].read(task[1]))
    return criterion(colors, segment_array(colors, task[0]))


def segment(job: Job, site: Site, stack: FeatureStack, settings: Segmentation, trained: bool = False) -> Segments:
    """A `trained` model's parameters are sound, so a scene that is all one lake is no error."""
    space = ColorSpace.of(settings, stack)
    linking = settings.model_dump(exclude={"merge_distance", "min_size"}) | {"alone": settings.value("min_size") == 1}
    pieces = job.store(site, site.work / "pieces.zarr", ["piece"], "int32", 0, fingerprint(site.key, space, linking))
    shelf = Shelf(site.work / "pieces.zarr" / ".summaries", pieces.key)
    job.finish("segment", _cut, (site.scene, space, settings, pieces, shelf), pieces.tiling)

    def number() -> Archive:
        regions, of_piece, starts = join(pieces.tiling, shelf.get)
        joined = len(regions.sizes)
        objects = merge(regions, float(settings.value("merge_distance")), settings.value("min_size"))
        if not trained:
            _refuse_degenerate(site.scene, settings, joined, regions.sizes)
        return {}, {"objects": objects[of_piece] + 1, "starts": starts, "sizes": regions.sizes}

    key = fingerprint(pieces.key, settings)
    with job.stage("merge"):
        found = job.kept(site.work / "numbering.npz", fingerprint(key, pieces.tiling.size), number)[1]
    same_tiles = Site(site.scene, site.key, site.work, pieces.tiling)
    store = job.store(same_tiles, site.work / "segments.zarr", ["object"], "int32", 0, key)
    job.fill("merge", store, _renumber, (pieces, found["objects"], found["starts"]))
    return Segments(store, found["sizes"])


def _cut(shared: tuple[Scene, ColorSpace, Segmentation, Store, Shelf], tile: Box) -> bool:
    scene, space, settings, pieces, shelf = shared
    if pieces.is_finished(tile) and shelf.has(tile):
        return False
    labels, summary = cut_tile(space.convert(scene.read(tile, halo_of(settings))), tile, scene.grid.width, settings)
    shelf.put(tile, summary)
    pieces.write(tile, labels[None])
    return True


def _renumber(shared: tuple[Store, np.ndarray, np.ndarray], box: Box) -> np.ndarray:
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
