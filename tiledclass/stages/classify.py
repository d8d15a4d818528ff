"""From features to a class and a confidence for every pixel."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter

from tiledclass.io.files import fingerprint
from tiledclass.io.stores.archive import Archive
from tiledclass.io.stores.tile_store import TileStore
from tiledclass.io.stores.zarr_metadata import TABLE_ROWS, read_table
from tiledclass.maps.smoothing import INVALID
from tiledclass.model import Model, ModelFile, vote, vote_key, vote_planes
from tiledclass.plan.job import Job, TiledScene
from tiledclass.stages.cube import Cube
from tiledclass.stages.objects.describe import Objects
from tiledclass.stages.objects.outline import ObjectMap
from tiledclass.stages.smooth import smooth
from tiledclass.stages.write import ClassMap
from tiledclass.tiling.tiles import Box, bounding


def classify_pixels(job: Job, tiled: TiledScene, cube: Cube, file: ModelFile) -> ClassMap:
    """Votes are stored before they are smoothed, so no pixel is classified twice for a neighbour's halo."""
    settings = file.load().settings
    names = [f"vote{plane}" for plane in range(vote_planes(settings))]
    votes = job.store(tiled, tiled.work / "votes.zarr", names, "int16", INVALID, fingerprint(cube.key, file.key))
    job.fill("classify", votes, _vote_tile, (cube, file))
    return ClassMap(tiled, settings.classes, smooth(job, tiled, votes, settings.smoothing))


def _vote_tile(shared: tuple[Cube, ModelFile], tile: Box) -> np.ndarray:
    return vote(shared[1].load(), shared[0].read(tile))


def classify_box(model: Model, cube: Cube, box: Box) -> np.ndarray:
    smoothing = model.settings.smoothing
    return smoothing.apply(vote(model, cube.read(box.padded(smoothing.halo))))[0]


def classify_points(
    job: Job, models: Sequence[Model], cubes: Sequence[Cube], points: np.ndarray, part: np.ndarray
) -> np.ndarray:
    """The class of each point on the map of its part's model, smoothing included."""

    def predict() -> Archive:
        mapped = np.empty(len(points), np.int64)
        for number, cube in enumerate(cubes):
            own = np.flatnonzero(points["scene"] == number)
            groups = [own[group] for group in cube.tiling.holding(points["y"][own], points["x"][own])]
            places = [(points["y"][group], points["x"][group], part[group]) for group in groups]
            found = job.engine.map(_map_points, (models, cube), places, job.label("validate"))
            for group, classes in zip(groups, found, strict=True):
                mapped[group] = classes
        return {}, {"mapped": mapped}

    keys = [vote_key(model) for model in models], models[0].settings.smoothing, [cube.key for cube in cubes]
    return job.cached(job.folder.work / "holdout.npz", fingerprint(*keys, points, part), predict)[1]["mapped"]


def _map_points(shared: tuple[Sequence[Model], Cube], place: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
    (models, cube), (y, x, part) = shared, place
    smoothing = models[0].settings.smoothing
    box = bounding(y, x)
    values, y, x = np.ascontiguousarray(cube.read(box.padded(smoothing.halo))), y - box.top, x - box.left
    mapped = np.empty(len(part), np.int64)
    for index in np.unique(part):
        own, wanted = part == index, np.zeros(values.shape[1:], bool)
        wanted[y[own] + smoothing.halo, x[own] + smoothing.halo] = True
        votes = vote(models[index], values, maximum_filter(wanted, 2 * smoothing.halo + 1))
        mapped[own] = smoothing.apply(votes)[0, y[own], x[own]]
    return mapped


def classify_objects(job: Job, tiled: TiledScene, objects: Objects, table: Path, file: ModelFile) -> ClassMap:
    key, segments, legend = fingerprint(objects.key, file.key), objects.segments, file.load().settings.classes

    def decide() -> Archive:
        chunks = [slice(start, start + TABLE_ROWS) for start in range(0, len(objects.table), TABLE_ROWS)]
        return {}, {"votes": np.hstack(job.engine.map(_vote_rows, (table, file), chunks, job.label("classify")))}

    with job.stage("classify"):
        votes = job.cached(tiled.work / "object-votes.npz", key, decide)[1]["votes"]
    store = job.store(tiled, tiled.work / "votes.zarr", ["class", "confidence"], "int16", INVALID, key)
    job.fill("classify", store, _paint, (segments.store, np.insert(votes, 0, INVALID, axis=1)))
    return ObjectMap(tiled, legend, store, segments, votes)


def _vote_rows(shared: tuple[Path, ModelFile], rows: slice) -> np.ndarray:
    return vote(shared[1].load(), np.ascontiguousarray(read_table(shared[0], rows).T))


def _paint(shared: tuple[TileStore, np.ndarray], tile: Box) -> np.ndarray:
    return shared[1][:, shared[0].read(tile)[0]]
