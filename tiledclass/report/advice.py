"""What to do next, in plain words, and the other things that the report shows of the labels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledclass.accuracy.assessment import Assessment
from tiledclass.accuracy.intervals import ENOUGH_UNITS

WEAK = 0.7  # producer's accuracy


@dataclass(frozen=True)
class Review:
    labels: np.ndarray  # a preview of their classes; -1 for none
    contradicted: int  # in all the scenes
    errors: np.ndarray  # (error, 2): columns and rows of the scene
    suggestions: np.ndarray  # likewise
    spectra: dict[int, np.ndarray]  # by code: each band's mean
    importance: dict[str, float]  # by group of features: the accuracy that is lost without it
    shapes: dict[int, int]  # by code: how many polygons, lines or points were used


def _called(name: str) -> str:
    """A bare code in a sentence would read as a count."""
    return f"class {name}" if name.isdigit() else name


def next_steps(assessment: Assessment, review: Review) -> list[str]:
    figures, steps = assessment.accuracy, []
    for index, entry in enumerate(figures.classes):
        count = review.shapes.get(entry.code) or assessment.units[index]
        word = "labelled shape" if review.shapes.get(entry.code) else "separate place"
        has = f"{_called(entry.name)} has {count} {word}{'s' * (count != 1)}"
        row = (
            np.array(figures.confusion[index]) * (np.arange(len(figures.classes)) != index)
            if figures.confusion
            else None
        )
        if row is not None and row.any() and (entry.producers_accuracy or 0) < WEAK:
            rival, share = figures.classes[row.argmax()].name, row.max() / sum((figures.confusion or [])[index])
            amount = "is mostly" if share > 0.5 else f"{share:.0%} of it is"
            steps.append(
                f"{has}, and {amount} mapped as {_called(rival)}. "
                "Label more of both, or merge them if the scene cannot tell them apart."
            )
        elif 0 < count < ENOUGH_UNITS:
            steps.append(f"{has}. Give it at least {ENOUGH_UNITS}, in different parts of the scene.")
    if count := review.contradicted:
        steps.append(
            f"The map contradicts {count:,} label{'s' * (count > 1)} when it has not learnt from them. "
            "Open the layer errors of review.gpkg, and mend any that are wrong. "
            "Those that are right show cover that needs more labels."
        )
    if count := len(review.suggestions):
        steps.append(f"Label the {count} spots in the layer suggestions of review.gpkg, and run again.")
    if not assessment.weighted:
        steps.append("When the map looks right, check it against a random sample, which the command sample draws.")
    return steps


def spectra_chart(review: Review, codes: Sequence[int]) -> dict[str, object]:
    """Points of a chart 600 wide and 200 high."""
    means = np.array([review.spectra[code] for code in codes])
    low, high = min(means.min(), 0), max(means.max(), means.min() + 1e-9, 0)
    x = np.linspace(0, 600, means.shape[1]) if means.shape[1] > 1 else np.array([300])
    lines = [
        " ".join(f"{a:.0f},{b:.0f}" for a, b in zip(x, 200 * (high - own) / (high - low or 1), strict=True))
        for own in means
    ]
    return {"lines": lines, "x": x.tolist(), "low": f"{low:.4g}", "high": f"{high:.4g}"}
