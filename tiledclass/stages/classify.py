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
from tiledclass.model import Model, ModelFile, applicability_key, map_maker, smoothing_key, vote_key
from tiledclass.plan.job import Job, TiledScene
from tiledclass.stages.cube import Cube, at_points
from tiledclass.stages.neighbourhoods import neighbourhoods
from tiledclass.stages.objects.describe import Objects
from tiledclass.stages.objects.outline import ObjectMap
from tiledclass.stages.smooth import smooth
from tiledclass.stages.write import ClassMap, Unlikeness
from tiledclass.tiling.tiles import Box, bounding
from tiledclass.transfer.applicability import NO_DATA


def classify_pixels(job: Job, tiled: TiledScene, cube: Cube, file: ModelFile) -> ClassMap:
    """Votes are stored before they are smoothed, so no pixel is classified twice for a neighbour's halo."""
    maker = map_maker(model := file.load())
    names, key = [f"vote{plane}" for plane in range(maker.planes)], fingerprint(cube.key, file.key)
    votes = job.store(tiled, tiled.work / "votes.zarr", names, "int16", INVALID, key, maker.spacing)
    unlike = Unlikeness.of(tiled, model, votes.tiling, maker.spacing, key)
    job.finish("classify", _vote_tile, (cube, file, votes, unlike), votes.tiling)
    classes, scores = smooth(job, tiled, votes, file), (votes, maker.spacing) if maker.keeps_scores else None
    return ClassMap(
        tiled, model.settings.classes, classes, model.settings.training.get(tiled.key), unlike, scores=scores
    )


def _vote_tile(shared: tuple[Cube, ModelFile, TileStore, Unlikeness | None], squares: Box) -> bool:
    """The features are at hand only here, so their unlikeness is taken too."""
    cube, file, votes, unlike = shared
    if votes.is_finished(squares) and (not unlike or unlike.tiles.has(squares)):
        return False
    model = file.load()
    features = cube.read(squares, model.settings.unused, model.settings.spacing)
    if unlike and model.applicability:
        unlike.put(squares, model.applicability.unlikeness(features[:, *squares.lattice(unlike.step)]))
    votes.write(squares, map_maker(model).vote(features))
    return True


def _vote_squares(model: Model, cube: Cube, squares: Box) -> np.ndarray:
    return map_maker(model).vote(cube.read(squares, model.settings.unused, model.settings.spacing))


def classify_box(model: Model, cube: Cube, box: Box) -> np.ndarray:
    return map_maker(model).decide(box, partial(_vote_squares, model, cube), cube.scene.read)[0]


def classify_points(
    job: Job, models: Sequence[Model], cubes: Sequence[Cube], points: np.ndarray, part: np.ndarray, name: str
) -> np.ndarray:
    """The class and confidence of each point on the map of its part's model, context and smoothing included."""

    def predict() -> Archive:
        return {}, {"mapped": at_points(job, "validate", _map_points, models, cubes, points, part)}

    key = fingerprint(
        [(vote_key(own), smoothing_key(own)) for own in models], [cube.key for cube in cubes], points, part
    )
    return job.cached(job.folder.work / f"{name}.npz", key, predict)[1]["mapped"]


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
    model, segments = file.load(), objects.segments
    key = fingerprint(objects.key, file.key)

    def decide() -> Archive:
        chunks = [slice(start, start + TABLE_ROWS) for start in range(0, len(objects.table), TABLE_ROWS)]
        return {}, {"votes": np.hstack(job.engine.map(_vote_rows, (table, file), chunks, job.label("classify")))}

    with job.stage("classify"):
        votes = job.cached(tiled.work / "object-votes.npz", fingerprint(key, applicability_key(model)), decide)[1][
            "votes"
        ]
    store = job.store(tiled, tiled.work / "votes.zarr", ["class", "confidence"], "int16", INVALID, key)
    unlike = Unlikeness.of(tiled, model, store.tiling, 1, key)
    painted = np.insert(votes, 0, [INVALID, INVALID, NO_DATA][: len(votes)], axis=1)
    job.finish("classify", _paint, (segments.store, painted, store, unlike), store.tiling)
    return ObjectMap(
        tiled, model.settings.classes, store, model.settings.training.get(tiled.key), unlike, segments, votes
    )


def _vote_rows(shared: tuple[Path, ModelFile], rows: slice) -> np.ndarray:
    """Each object's class and confidence, and its unlikeness if the model can tell it."""
    model, features = shared[1].load(), np.ascontiguousarray(read_table(shared[0], rows).T)
    unlike = [model.applicability.unlikeness(features)] if model.applicability else []
    return np.vstack([map_maker(model).vote(features), *unlike])


def _paint(shared: tuple[TileStore, np.ndarray, TileStore, Unlikeness | None], tile: Box) -> bool:
    segments, painted, store, unlike = shared
    if store.is_finished(tile) and (not unlike or unlike.tiles.has(tile)):
        return False
    objects = segments.read(tile)[0]
    if unlike:
        unlike.put(tile, painted[2, objects[tile.lattice(unlike.step)]])
    store.write(tile, painted[:2, objects])
    return True
