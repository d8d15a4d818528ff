"""All that is known of a map's accuracy, and how it was measured."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tiledclass.accuracy.areas import Adjusted, AreaWeighted, by_map_class
from tiledclass.accuracy.confusion import Accuracy, accuracy
from tiledclass.accuracy.detection import Detection
from tiledclass.accuracy.intervals import ENOUGH_UNITS, Estimator, Interval, Observations, plain_estimator
from tiledclass.accuracy.splits import Split
from tiledclass.errors import listing, warn
from tiledclass.io.labels.legend import MapClass, find_class, find_classes
from tiledclass.io.labels.reader import Labels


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
    training_share: float | None  # of the pixels that were scored; None if the map cannot tell


def _are_in_order(found: Sequence[tuple[object, MapClass]]) -> bool:
    """As they are unless the recipe pins or merges codes."""
    codes = [entry.code for _, entry in sorted(found, key=lambda pair: str(pair[0]).casefold())]
    return codes == sorted(set(codes)) and codes[-1] - codes[0] < 2 * len(codes)


@dataclass(frozen=True)
class Reading:
    """How a file of labels was understood."""

    role: str
    path: str
    field: str | None
    layers: list[str]
    numbering: str

    @classmethod
    def of(cls, role: str, labels: Labels, legend: Sequence[MapClass]) -> list["Reading"]:
        """One for each file."""
        indices = find_classes(legend, labels.values, labels.names)[0]
        if role == "training":
            indices = [find_class(legend, value, ["values"]) for value in labels.values]
        found = [(value, legend[i]) for value, i in zip(labels.values, indices, strict=True) if i is not None]
        pairs = listing((f"{v} is {e.code}" + (f" ({e.name})" if e.name != str(v) else "") for v, e in found), 30)
        numbering = f"on the map, {pairs}"
        if all(value == entry.code and entry.name == str(value) for value, entry in found):
            numbering = "its values are the map's codes"
        elif role == "training" and labels.codes and all(labels.codes.get(v, e.code) == e.code for v, e in found):
            numbering = f"the map's codes are those of its field {labels.code_field}: {pairs}"
        elif role == "training" and any(isinstance(v, str) for v, _ in found) and _are_in_order(found):
            numbering = f"its names are numbered in alphabetical order: {pairs}"
            numbering += f". To keep its own numbers, set labels.codes to {labels.code_field}" * bool(labels.code_field)
        return [cls(role, own.path, own.field, own.layers, numbering) for own in labels.origins]

    def __str__(self) -> str:
        layers = f", layer{'s' * (len(self.layers) > 1)} {listing(self.layers)}" if self.layers else ""
        field = f", field {self.field}" if self.field else ""
        return f"{self.role.capitalize()} labels: {Path(self.path).name}{layers}{field}; {self.numbering}."


@dataclass(frozen=True)
class SceneAccuracy:
    path: str
    overall_accuracy: float
    pixels: int


@dataclass(frozen=True)
class ScenesHeldOut:
    overall_accuracy: float | None
    macro_f1: float | None
    rounds: int
    scenes: list[SceneAccuracy]

    def __str__(self) -> str:
        low, high = (pick(own.overall_accuracy for own in self.scenes) for pick in (min, max))
        return (
            f"With whole scenes held out, {self.overall_accuracy:.1%} of the labelled pixels are right, and from "
            f"{low:.1%} to {high:.1%} in single scenes. Expect about that of a scene that the model has not seen."
        )


@dataclass(frozen=True)
class Assessment:
    accuracy: Accuracy
    validation: Validation
    readings: Sequence[Reading] = ()
    seen: Observations | None = None
    interval: Interval | None = None  # of the plain overall accuracy
    area_weighted: AreaWeighted | None = None
    adjusted: Adjusted | None = None
    weighted: Accuracy | None = None  # all the figures by area, which a probability sample allows
    detection: list[Detection] | None = None
    of_training: bool = False  # the reference repeats the training labels, so these are no accuracies
    scenes: ScenesHeldOut | None = None

    @property
    def shown(self) -> Accuracy:
        return self.weighted or self.accuracy

    @property
    def headline(self) -> tuple[float, Interval] | None:
        """The best estimate of how much of the map is right."""
        if self.area_weighted:
            return self.area_weighted.overall_accuracy, self.area_weighted.interval
        overall = self.accuracy.overall_accuracy
        return None if overall is None or self.interval is None else (overall, self.interval)

    def estimator(self) -> tuple[Estimator, np.ndarray] | None:
        """Of the overall accuracy that is `shown`."""
        if not (seen := self.seen):
            return None
        areas = np.array([entry.map_pixels or 0 for entry in self.accuracy.classes])
        return by_map_class(seen, areas) if self.weighted else plain_estimator(seen), seen.reference == seen.mapped

    @property
    def units(self) -> list[int]:
        """The separate polygons, plots or points of each class."""
        classes = len(self.accuracy.classes)
        return self.seen.units_by_class(classes).tolist() if self.seen else [0] * classes

    def plain(self) -> dict[str, Any]:
        figures, validation, whole = asdict(self.accuracy), asdict(self.validation), self.area_weighted
        for row, units in zip(figures["classes"], self.units, strict=True):
            row["reference_units"] = units
        return figures | {
            "area_weighted": whole and {"overall_accuracy": whole.overall_accuracy, "interval": list(whole.interval)},
            "validation": validation | ({"interval": list(self.interval)} if self.interval else {}),
            "adjusted": self.adjusted and asdict(self.adjusted),
            "detection": [asdict(own) for own in self.detection] if self.detection else None,
            "scenes_held_out": self.scenes and asdict(self.scenes),
            "label_files": [asdict(own) for own in self.readings],
        }


def note_few_units(legend: Sequence[MapClass], seen: Observations, areas: np.ndarray | None) -> None:
    counts = seen.units_by_class(len(legend))
    if areas is not None and (unseen := areas * (counts == 0)).sum() > 0.01 * areas.sum():
        names = listing(entry.name for entry, area in zip(legend, unseen, strict=True) if area)
        warn(f"{unseen.sum() / areas.sum():.0%} of the map is {names}, which the labels lack. Label some of it.")
    if few := [
        f"class {entry.name} (it has {count})"
        for entry, count in zip(legend, counts, strict=True)
        if 0 < count < ENOUGH_UNITS
    ]:
        warn(
            f"There are too few separate polygons, plots or points to tell the accuracy of {listing(few)}. "
            f"Label at least {ENOUGH_UNITS} of each class, in different places."
        )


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
