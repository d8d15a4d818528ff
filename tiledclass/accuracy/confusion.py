"""Figures from a confusion matrix whose rows are the reference and whose columns are the map."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledclass.errors import listing, warn
from tiledclass.io.labels.legend import MapClass


@dataclass(frozen=True)
class ClassAccuracy:
    code: int
    name: str
    color: str
    producers_accuracy: float | None
    users_accuracy: float | None
    f1: float | None
    reference_pixels: int
    map_pixels: int | None
    area_m2: float | None


@dataclass(frozen=True)
class Accuracy:
    """What cannot be known is None."""

    overall_accuracy: float | None
    kappa: float | None
    macro_f1: float | None
    classes: list[ClassAccuracy]
    confusion: list[list[int]] | None


def ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def confusion_of(
    reference: np.ndarray, mapped: np.ndarray, classes: int, pixels: np.ndarray | None = None
) -> np.ndarray:
    counts = np.bincount(reference.astype(np.int64) * classes + mapped, pixels, classes**2)
    return counts.astype(np.int64).reshape(classes, classes)


def accuracy(
    legend: Sequence[MapClass],
    confusion: np.ndarray | None,
    areas: np.ndarray | None,
    pixel_area: float | None,
    held_out: bool = False,
) -> Accuracy:
    """Macro F1 averages over the classes that the reference has.

    A class that is mapped but not in the reference has a user's accuracy of 0, unless its labels were not `held_out`.
    """
    matrix = np.zeros((len(legend), len(legend))) if confusion is None else confusion.astype(float)
    right, reference, mapped, total = matrix.diagonal(), matrix.sum(axis=1), matrix.sum(axis=0), matrix.sum()
    classes = [
        ClassAccuracy(
            entry.code,
            entry.name,
            entry.color,
            producers_accuracy=ratio(right[i], reference[i]),
            users_accuracy=ratio(right[i], mapped[i]) if reference[i] or not held_out else None,
            f1=ratio(2 * right[i], reference[i] + mapped[i]) if reference[i] else None,
            reference_pixels=int(reference[i]),
            map_pixels=None if areas is None else int(areas[i]),
            area_m2=None if areas is None or pixel_area is None else float(areas[i] * pixel_area),
        )
        for i, entry in enumerate(legend)
    ]
    scores, chance = [entry.f1 for entry in classes if entry.f1 is not None], reference @ mapped
    overall, kappa = ratio(right.sum(), total), ratio(total * right.sum() - chance, total**2 - chance)
    counts = None if confusion is None else confusion.tolist()
    return Accuracy(overall, kappa, ratio(sum(scores), len(scores)), classes, counts)


def note_poor_agreement(legend: Sequence[MapClass], confusion: np.ndarray) -> None:
    """Say what the overall accuracy alone would hide."""
    scored = np.flatnonzero(confusion.any(axis=1))
    usual = confusion[scored].argmax(axis=1)
    renamed = confusion[scored, usual].sum() - confusion.trace()
    if len(set(usual)) == len(scored) > 1 and renamed > confusion.sum() / 3:
        pairs = [f"{legend[i].name} as {legend[j].name}" for i, j in zip(scored.tolist(), usual, strict=True) if i != j]
        warn(f"The map mostly shows {listing(pairs, 3)}. Check that it and the reference code their classes alike.")
    elif len(scored) > 1 and (accuracy(legend, confusion, None, None).kappa or 0) < 0.2:
        warn(
            "The map is little better than chance (kappa is under 0.2), whatever its overall accuracy. "
            "Check that the labels' field holds the class, and that they lie where they should on the scene."
        )
