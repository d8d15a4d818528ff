"""Accuracy from the training labels alone: each share is mapped, smoothing included, by a model that never saw it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter

from tiledclass.io.files import fingerprint
from tiledclass.learn.folds import Split
from tiledclass.model import Model, vote, vote_key
from tiledclass.pipeline.cube import Cube
from tiledclass.pipeline.job import Job
from tiledclass.tiling.tiles import Box, bounding

ROUNDS = 6  # with fewer, each model lacks so many labels that the figure is too low


def map_held_out(
    job: Job, models: Sequence[Model], cubes: Sequence[Cube], points: np.ndarray, part: np.ndarray
) -> np.ndarray:
    """The class of each point, by the model of its round."""

    def predict() -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        mapped = np.empty(len(points), np.int64)
        for number, cube in enumerate(cubes):
            own = np.flatnonzero(points["scene"] == number)
            groups = [own[group] for group in cube.tiling.holding(points["y"][own], points["x"][own])]
            places = [(points["y"][group], points["x"][group], part[group]) for group in groups]
            for group, found in zip(
                groups, job.engine.map(_map_points, (models, cube), places, job.label("validate")), strict=True
            ):
                mapped[group] = found
        return {}, {"mapped": mapped}

    key = fingerprint(
        [vote_key(model) for model in models], models[0].design.smoothing, [c.key for c in cubes], points, part
    )
    return job.kept(job.folder.work / "holdout.npz", key, predict)[1]["mapped"]


def _map_points(shared: tuple[Sequence[Model], Cube], place: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
    (models, cube), (y, x, part) = shared, place
    smoothing = models[0].design.smoothing
    box: Box = bounding(y, x)
    values, y, x = np.ascontiguousarray(cube.read(box.padded(smoothing.halo))), y - box.top, x - box.left
    mapped = np.empty(len(part), np.int64)
    for index in np.unique(part):
        own, wanted = part == index, np.zeros(values.shape[1:], bool)
        wanted[y[own] + smoothing.halo, x[own] + smoothing.halo] = True
        votes = vote(models[index], values, maximum_filter(wanted, 2 * smoothing.halo + 1))
        mapped[own] = smoothing.apply(votes)[0, y[own], x[own]]
    return mapped


def describe_split(split: Split | None, wanted: str, gap: int, points: np.ndarray) -> dict[str, Any]:
    """How the labels were split, and what the figure is worth."""
    if split is None:
        why = "validation.split is none" if wanted == "none" else "the labels are too few to hold any out"
        return {"method": "none", "description": f"Accuracy was not measured: {why}."}
    held = points[split.part >= 0]
    unit = "object" if split.unit == "pixel" and held["object"].any() else split.unit
    units = {"polygon": "whole polygons", "block": f"blocks of {split.block} pixels"}.get(unit, f"random {unit}s")
    description = f"Measured on {len(held):,} labelled pixels, held out as {units} in {len(split.training)} rounds"
    description += f", with a gap of {split.gap} pixels to the training samples." if split.gap else "."
    cut = split.unit == "block" and (held["group"] >= 0).any()
    caveat = None
    if split.unit == "pixel":
        caveat = (
            "The accuracy is optimistic: with a random split, "
            "the model has seen the neighbours of what it is tested on."
        )
    elif cut:
        caveat = (
            "The accuracy is optimistic: the polygons are too few to hold out whole, so they were cut. "
            "Draw more of each class."
        )
    elif split.gap < gap:
        caveat = (
            f"The accuracy is somewhat optimistic: the labels lie so close that the gap is {split.gap} pixels, "
            f"though the features reach {gap}. Spread the labels further apart."
        )
    return {
        "method": "random" if split.unit == "pixel" else "spatial",
        "unit": unit,
        "gap": split.gap,
        "rounds": len(split.training),
        "pixels": len(held),
        "optimistic": caveat is not None,
        "caveat": caveat,
        "description": f"{description} {caveat}" if caveat else description,
    }
