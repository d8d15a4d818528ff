"""The feature cube: stored, or computed as it is read."""

from dataclasses import dataclass

import numpy as np

from tiledclass.features.stack import FeatureStack
from tiledclass.io.files import fingerprint
from tiledclass.io.scenes.scene import Scene
from tiledclass.io.stores.tile_store import TileStore
from tiledclass.plan.job import Job, TiledScene
from tiledclass.tiling.tiles import Box, Tiling, bounding


@dataclass(frozen=True, eq=False)
class ComputedCube:
    scene: Scene
    stack: FeatureStack
    key: str
    tiling: Tiling

    def read(self, box: Box) -> np.ndarray:
        return self.stack.compute(self.scene.read(box, self.stack.halo))


Cube = TileStore | ComputedCube


def open_cube(job: Job, tiled: TiledScene, stack: FeatureStack, store: bool) -> Cube:
    """With `store`, this is the features stage."""
    # Parts, object statistics and shapes decide no value in the cube.
    steps = [
        (feature.model_dump(mode="json", exclude={"part", "statistics", "bands"}), c) for feature, c in stack.steps()
    ]
    key = fingerprint(tiled.key, steps, stack.bands, stack.ranges, stack.calibrations)
    computed = ComputedCube(tiled.scene, stack, key, tiled.tiling)
    if not store or not stack.names:
        return computed
    target = job.store(tiled, job.folder.claim("features.zarr"), stack.names, "float32", np.nan, key)
    return job.fill("features", target, ComputedCube.read, computed)


def values_at(job: Job, cube: Cube, points: np.ndarray, label: str) -> np.ndarray:
    """(point, plane), read tile by tile."""
    groups = cube.tiling.holding(points["y"], points["x"])
    found = job.engine.map(
        _pick, cube, [(points["y"][group], points["x"][group]) for group in groups], job.label(label)
    )
    return np.concatenate(found)[np.argsort(np.concatenate(groups))]


def _pick(cube: Cube, place: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    box = bounding(*place)
    return cube.read(box)[:, place[0] - box.top, place[1] - box.left].T
