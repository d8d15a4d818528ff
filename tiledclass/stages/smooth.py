"""From the votes to each pixel's class, by way of its neighbours: the context SVM, then smoothing."""

from dataclasses import replace

import numpy as np

from tiledclass.io.files import fingerprint
from tiledclass.io.scenes.scene import Scene
from tiledclass.io.stores.tile_store import TileStore
from tiledclass.maps.smoothing import INVALID
from tiledclass.model import ModelFile, map_maker, smoothing_key
from tiledclass.plan.job import Job, TiledScene
from tiledclass.tiling.tiles import Box


def smooth(job: Job, tiled: TiledScene, votes: TileStore, file: ModelFile) -> TileStore:
    if map_maker(model := file.load()).votes_are_the_map:
        return votes
    key = fingerprint(votes.key, smoothing_key(model))
    if not job.compute.tile and len(tiled.tiling) >= 24 * job.engine.cores and votes.planes <= 12:
        tiled = replace(tiled, tiling=replace(tiled.tiling, size=min(2 * tiled.tiling.size, 1024)))  # less is halo
    smoothed = job.store(tiled, tiled.work / "smoothed.zarr", ["class", "confidence"], "int16", INVALID, key)
    return job.fill("smooth", smoothed, _smooth_tile, (votes, tiled.scene, file))


def _smooth_tile(shared: tuple[TileStore, Scene, ModelFile], tile: Box) -> np.ndarray:
    votes, scene, file = shared
    return map_maker(file.load()).decide(tile, votes.read, scene.read)
