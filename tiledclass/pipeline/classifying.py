"""From the cube to a class and a confidence for every pixel."""

import numpy as np

from tiledclass.io.files import fingerprint
from tiledclass.io.store import Store
from tiledclass.learn.smoothing import INVALID, Smoothing
from tiledclass.model import Design, ModelFile, vote, vote_planes
from tiledclass.pipeline.cube import Cube
from tiledclass.pipeline.job import Job, Site
from tiledclass.tiling.tiles import Box


def classify_pixels(job: Job, site: Site, cube: Cube, design: Design, file: ModelFile) -> Store:
    """Votes are stored before they are smoothed, so no pixel is classified twice for a neighbour's halo."""
    names = [f"vote{plane}" for plane in range(vote_planes(design))]
    votes = job.store(site, site.work / "votes.zarr", names, "int16", INVALID, fingerprint(cube.key, file.key))
    job.fill("classify", votes, _vote_tile, (cube, file))
    if design.smoothing.kind == "none":
        return votes
    key = fingerprint(votes.key, design.smoothing)
    smoothed = job.store(site, site.work / "smoothed.zarr", ["class", "confidence"], "int16", INVALID, key)
    return job.fill("smooth", smoothed, _smooth_tile, (votes, design.smoothing))


def _vote_tile(shared: tuple[Cube, ModelFile], tile: Box) -> np.ndarray:
    return vote(shared[1].load(), shared[0].read(tile))


def _smooth_tile(shared: tuple[Store, Smoothing], tile: Box) -> np.ndarray:
    votes, smoothing = shared
    return smoothing.apply(votes.read(tile.padded(smoothing.halo)))
