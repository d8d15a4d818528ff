"""One row of features for each object."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tiledclass.features.stack import FeatureStack
from tiledclass.io.files import fingerprint
from tiledclass.io.stores.tile_arrays import TileArrays
from tiledclass.io.stores.tile_store import TileStore
from tiledclass.io.stores.zarr_metadata import write_table
from tiledclass.objects.descriptors import describe_block, gather_table
from tiledclass.plan.job import Job, TiledScene
from tiledclass.stages.cube import Cube
from tiledclass.stages.objects.merge import Segments
from tiledclass.tiling.tiles import Box, Tiling


@dataclass(frozen=True)
class Objects:
    segments: Segments
    table: np.ndarray  # (object, feature)
    key: str


def object_blocks(tiled: TiledScene) -> Tiling:
    """Fixed, because an object's float sums are added up block by block."""
    return tiled.scene.grid.tiling(min(tiled.scene.blocks.size, 512))


def describe(job: Job, tiled: TiledScene, segments: Segments, cube: Cube, stack: FeatureStack) -> Objects:
    descriptors = TileArrays(
        tiled.work / "descriptors",
        fingerprint(segments.store.key, cube.key, stack.statistics(), stack.shapes),
    )
    job.finish("describe", _describe, (segments.store, cube, stack, descriptors), object_blocks(tiled))
    with job.stage("describe"):
        return Objects(
            segments, gather_table(stack, segments.sizes, map(descriptors.get, object_blocks(tiled))), descriptors.key
        )


def _describe(shared: tuple[TileStore, Cube, FeatureStack, TileArrays], block: Box) -> bool:
    segments, cube, stack, descriptors = shared
    if descriptors.has(block):
        return False
    values = cube.read(block) if stack.names else np.empty((0, *block.shape), np.float32)
    descriptors.put(block, describe_block(stack, segments.read(block)[0], values, block))
    return True


def save_table(job: Job, objects: Objects, stack: FeatureStack) -> Path:
    with job.stage("describe"):
        write_table(path := job.folder.stage("objects.zarr"), objects.table, stack.object_columns().names)
    return path


def rows_of(objects: Sequence[Objects], points: np.ndarray) -> np.ndarray:
    """The features of each point's object."""
    values = np.empty((len(points), objects[0].table.shape[1]), np.float32)
    for number, own in enumerate(objects):
        values[points["scene"] == number] = own.table[points["object"][points["scene"] == number] - 1]
    return values
