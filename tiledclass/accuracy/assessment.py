"""All that is known of a map's accuracy, and how it was measured."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from tiledclass.accuracy.areas import Adjusted
from tiledclass.accuracy.confusion import Accuracy, accuracy
from tiledclass.accuracy.detection import Detection
from tiledclass.accuracy.splits import Split
from tiledclass.io.labels.legend import MapClass


@dataclass(frozen=True)
class Validation:
    method: str
    description: str


@dataclass(frozen=True)
class HoldOut(Validation):
    unit: str
    gap: int
    rounds: int
    pixels: int
    optimistic: bool
    caveat: str | None


@dataclass(frozen=True)
class AgainstReference(Validation):
    path: str
    pixels: int
    pixels_overlapping_training: int
    pixels_not_mapped: int


@dataclass(frozen=True)
class Assessment:
    accuracy: Accuracy
    validation: Validation
    adjusted: Adjusted | None = None
    detection: list[Detection] | None = None

    def plain(self) -> dict[str, Any]:
        figures = asdict(self)
        return figures.pop("accuracy") | figures


def not_assessed(legend: Sequence[MapClass], areas: np.ndarray | None, pixel_area: float | None) -> Assessment:
    description = "Accuracy was not measured. `tiledclass assess` does so against any labels."
    return Assessment(accuracy(legend, None, areas, pixel_area), Validation("none", description))


def describe_split(split: Split | None, wanted: str, gap: int, points: np.ndarray) -> Validation:
    """How the labels were split, and what the figure is worth."""
    if split is None:
        why = "validation.split is none" if wanted == "none" else "the labels are too few to hold any out"
        return Validation("none", f"Accuracy was not measured: {why}.")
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
    method = "random" if split.unit == "pixel" else "spatial"
    description += f" {caveat}" if caveat else ""
    return HoldOut(method, description, unit, split.gap, len(split.training), len(held), caveat is not None, caveat)
