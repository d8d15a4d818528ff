"""From each pixel's votes to its class, by way of its neighbours'."""

import numpy as np

from tiledclass.io.files import fingerprint
from tiledclass.io.stores.tile_store import TileStore
from tiledclass.maps.smoothing import INVALID, Smoothing
from tiledclass.plan.job import Job, TiledScene
from tiledclass.tiling.tiles import Box


def smooth(job: Job, tiled: TiledScene, votes: TileStore, smoothing: Smoothing) -> TileStore:
    if smoothing.kind == "none":
        return votes
    key = fingerprint(votes.key, smoothing)
    smoothed = job.store(tiled, tiled.work / "smoothed.zarr", ["class", "confidence"], "int16", INVALID, key)
    return job.fill("smooth", smoothed, _smooth_tile, (votes, smoothing))


def _smooth_tile(shared: tuple[TileStore, Smoothing], tile: Box) -> np.ndarray:
    votes, smoothing = shared
    return smoothing.apply(votes.read(tile.padded(smoothing.halo)))
