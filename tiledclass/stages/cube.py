"""The feature cube: stored, or computed as it is read."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import TypeVar

import numpy as np

from tiledclass.errors import warn
from tiledclass.features.base import PixelFeature
from tiledclass.features.spacing import by_squares
from tiledclass.features.stack import FeatureStack
from tiledclass.io.files import fingerprint
from tiledclass.io.scenes.scene import Scene
from tiledclass.io.stores.outputs import CUBE, remove
from tiledclass.io.stores.tile_store import TileStore, stacked
from tiledclass.plan.job import Job, TiledScene
from tiledclass.plan.sizing import Workload
from tiledclass.tiling.engine import Shared
from tiledclass.tiling.tiles import Box, Tiling, bounding

Source = TypeVar("Source", bound="Cube | TileStore")
DECODING_GAIN = 4  # about how many pixels are decoded in the time that one is computed


@dataclass(frozen=True, eq=False)
class Cube:
    scene: Scene
    stack: FeatureStack
    key: str
    tiling: Tiling
    store: TileStore | None = None

    def compute(self, box: Box, skipped: Collection[int] = (), spacing: int = 1) -> np.ndarray:
        return self.stack.compute(self.scene.read(box, self.stack.halo), (box.top, box.left), skipped, spacing)

    def read(self, squares: Box, skipped: Collection[int] = (), spacing: int = 1) -> np.ndarray:
        """(feature, y, x) of each square's first valid pixel. Planes in `skipped` need not be right."""
        if not (store := self._quicker_store(box := squares.scaled(spacing))):
            return self.compute(box, skipped, spacing)
        layers = store.layers(box)
        valid = ~np.isnan((first := next(layers))[0])
        thinned = (by_squares(layer, valid, spacing) for layer in chain([first], layers))
        return stacked(thinned, np.empty((store.planes, *squares.shape), np.float32))

    def layers(self, box: Box) -> Iterable[np.ndarray]:
        """As a store gives them."""
        return store.layers(box) if (store := self._quicker_store(box)) else [self.compute(box)]

    def _quicker_store(self, box: Box) -> TileStore | None:
        """The store, unless it is quicker to compute this box than to decode its tiles."""
        decoded = sum(tile.size for tile in self.tiling.covering(box))
        return self.store if decoded < DECODING_GAIN * box.padded(self.stack.halo).size else None


def open_cube(job: Job, tiled: TiledScene, stack: FeatureStack, store: bool) -> Cube:
    """With `store`, this is the features stage."""
    steps = [(_deciding(feature), channel) for feature, channel in stack.steps()]
    key = fingerprint(
        tiled.key,
        steps,
        stack.bands,
        stack.ranges,
        stack.calibrations,
        *(own.arrays for own in stack.networks.values()),
    )
    cube = Cube(tiled.scene, stack, key, tiled.tiling)
    if not store or not stack.names:
        return cube
    target = job.store(tiled, _place(job, cube), stack.names, "float32", np.nan, key)
    kept = job.folder.kept / CUBE
    job.fill("features", target, Cube.compute, cube)
    if kept.exists():
        warn(f"Parts of {target.path} were changed or damaged, so they were computed again. They are kept in {kept}.")
    return replace(cube, tiling=target.tiling, store=target)


def _place(job: Job, cube: Cube) -> Path:
    """In the output folder, unless a cube there would spoil an earlier run's results before this run has its own."""
    folder, final = job.folder, job.folder.path / CUBE
    same = TileStore(final, final.stem, len(cube.stack.names), "float32", np.nan, cube.key, cube.tiling)
    if (same.earlier(job.compute.tile is None) and not job.fresh) or not (
        final.exists() or (folder.path / "metrics.json").exists()
    ):
        remove(folder.work / CUBE)
        return folder.own(CUBE)
    Workload(cube.scene, cube.stack, 0).check_disk(folder, folder.work)
    return folder.work / CUBE


def _deciding(feature: PixelFeature) -> dict[str, object]:
    """The keys that decide values in the cube. A spacing of 1 is left out, as stores of format 1 lack it."""
    return feature.model_dump(
        mode="json", exclude={"part", "statistics", "bands", "weights", *["spacing"] * (feature.spacing == 1)}
    )


def at_points(
    job: Job,
    stage: str,
    function: Callable[[tuple[Shared, Source], tuple[np.ndarray, np.ndarray]], np.ndarray],
    shared: Shared,
    sources: Sequence[Source],
    points: np.ndarray,
    extra: np.ndarray,
) -> np.ndarray:
    """One row for each point, from tasks that each get a tile's points and their rows of `extra`."""
    order, found = [], []
    for number, source in enumerate(sources):
        own = np.flatnonzero(points["scene"] == number)
        groups = [own[group] for group in source.tiling.holding(points["y"][own], points["x"][own])]
        tasks = [(points[group], extra[group]) for group in groups]
        found += job.engine.map(function, (shared, source), tasks, job.label(stage)) if tasks else []
        order += groups
    return np.concatenate(found)[np.argsort(np.concatenate(order))]


def values_at(job: Job, sources: Sequence[Cube | TileStore], points: np.ndarray) -> np.ndarray:
    """(point, plane), from the source of each point's scene."""
    return at_points(job, "samples", _pick, None, sources, points, np.empty((len(points), 0)))


def _pick(shared: tuple[None, Cube | TileStore], task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    y, x = task[0]["y"], task[0]["x"]
    box = bounding(y, x)
    return np.concatenate([layer[:, y - box.top, x - box.left] for layer in shared[1].layers(box)]).T
