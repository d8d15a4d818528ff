"""From features to a class and a confidence for every pixel."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from tiledclass.io.files import fingerprint
from tiledclass.io.stores.archive import Archive
from tiledclass.io.stores.tile_store import TileStore
from tiledclass.io.stores.zarr_metadata import TABLE_ROWS, read_table
from tiledclass.maps.smoothing import INVALID
from tiledclass.model import Model, ModelFile, map_maker, smoothing_key, vote_key
from tiledclass.plan.job import Job, TiledScene
from tiledclass.stages.cube import Cube, at_points
from tiledclass.stages.neighbourhoods import neighbourhoods
from tiledclass.stages.objects.describe import Objects
from tiledclass.stages.objects.outline import ObjectMap
from tiledclass.stages.smooth import smooth
from tiledclass.stages.write import ClassMap
from tiledclass.tiling.tiles import Box, bounding


def classify_pixels(job: Job, tiled: TiledScene, cube: Cube, file: ModelFile) -> ClassMap:
    """Votes are stored before they are smoothed, so no pixel is classified twice for a neighbour's halo."""
    maker = map_maker(model := file.load())
    names, key = [f"vote{plane}" for plane in range(maker.planes)], fingerprint(cube.key, file.key)
    votes = job.store(tiled, tiled.work / "votes.zarr", names, "int16", INVALID, key, maker.spacing)
    job.fill("classify", votes, _vote_tile, (cube, file))
    return ClassMap(
        tiled, model.settings.classes, smooth(job, tiled, votes, file), model.settings.training.get(tiled.key)
    )


def _vote_tile(shared: tuple[Cube, ModelFile], squares: Box) -> np.ndarray:
    return _vote_squares(shared[1].load(), shared[0], squares)


def _vote_squares(model: Model, cube: Cube, squares: Box) -> np.ndarray:
    return map_maker(model).vote(cube.read(squares, model.settings.unused, model.settings.spacing))


def classify_box(model: Model, cube: Cube, box: Box) -> np.ndarray:
    return map_maker(model).decide(box, partial(_vote_squares, model, cube), cube.scene.read)[0]


def classify_points(
    job: Job, models: Sequence[Model], cubes: Sequence[Cube], points: np.ndarray, part: np.ndarray
) -> np.ndarray:
    """The class and confidence of each point on the map of its part's model, context and smoothing included."""

    def predict() -> Archive:
        return {}, {"mapped": at_points(job, "validate", _map_points, models, cubes, points, part)}

    key = fingerprint(
        [(vote_key(own), smoothing_key(own)) for own in models], [cube.key for cube in cubes], points, part
    )
    return job.cached(job.folder.work / "holdout.npz", key, predict)[1]["mapped"]


def _map_points(shared: tuple[Sequence[Model], Cube], task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    (models, cube), (points, part) = shared, task
    mapped, first = np.empty((len(points), 2), np.int64), map_maker(models[0])
    for group, near in neighbourhoods(cube, points, first.spacing, first.halo, models):
        for index in np.unique(part[group]):
            own, maker = group[part[group] == index], map_maker(models[index])
            box = bounding(y := points["y"][own], x := points["x"][own])
            decided = maker.decide(box, partial(near.votes, maker, points[own]), near.scene)
            mapped[own] = decided[:, y - box.top, x - box.left].T
    return mapped


def classify_objects(job: Job, tiled: TiledScene, objects: Objects, table: Path, file: ModelFile) -> ClassMap:
    key, segments, settings = fingerprint(objects.key, file.key), objects.segments, file.load().settings

    def decide() -> Archive:
        chunks = [slice(start, start + TABLE_ROWS) for start in range(0, len(objects.table), TABLE_ROWS)]
        return {}, {"votes": np.hstack(job.engine.map(_vote_rows, (table, file), chunks, job.label("classify")))}

    with job.stage("classify"):
        votes = job.cached(tiled.work / "object-votes.npz", key, decide)[1]["votes"]
    store = job.store(tiled, tiled.work / "votes.zarr", ["class", "confidence"], "int16", INVALID, key)
    job.fill("classify", store, _paint, (segments.store, np.insert(votes, 0, INVALID, axis=1)))
    return ObjectMap(tiled, settings.classes, store, settings.training.get(tiled.key), segments, votes)


def _vote_rows(shared: tuple[Path, ModelFile], rows: slice) -> np.ndarray:
    return map_maker(shared[1].load()).vote(np.ascontiguousarray(read_table(shared[0], rows).T))


def _paint(shared: tuple[TileStore, np.ndarray], tile: Box) -> np.ndarray:
    return shared[1][:, shared[0].read(tile)[0]]
