"""Figures from a confusion matrix whose rows are the reference and whose columns are the map."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tiledclass.errors import listing, warn
from tiledclass.io.legend import MapClass

Z95 = 1.96


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def confusion_of(reference: np.ndarray, mapped: np.ndarray, classes: int) -> np.ndarray:
    return np.bincount(reference.astype(np.int64) * classes + mapped, minlength=classes**2).reshape(classes, classes)


def accuracy(
    legend: Sequence[MapClass], confusion: np.ndarray | None, areas: np.ndarray | None, pixel_area: float | None
) -> dict[str, Any]:
    """What cannot be known is None. Macro F1 averages over the classes that the reference has."""
    matrix = np.zeros((len(legend), len(legend))) if confusion is None else confusion.astype(float)
    right, reference, mapped, total = matrix.diagonal(), matrix.sum(axis=1), matrix.sum(axis=0), matrix.sum()
    classes: list[dict[str, Any]] = [
        {
            "code": entry.code,
            "name": entry.name,
            "color": entry.color,
            "producers_accuracy": _ratio(right[i], reference[i]),
            "users_accuracy": _ratio(right[i], mapped[i]) if reference[i] else None,
            "f1": _ratio(2 * right[i], reference[i] + mapped[i]) if reference[i] else None,
            "reference_pixels": int(reference[i]),
            "map_pixels": None if areas is None else int(areas[i]),
            "area_m2": None if areas is None or pixel_area is None else float(areas[i] * pixel_area),
        }
        for i, entry in enumerate(legend)
    ]
    scores = [entry["f1"] for entry in classes if entry["f1"] is not None]
    chance = reference @ mapped
    return {
        "overall_accuracy": _ratio(right.sum(), total),
        "kappa": _ratio(total * right.sum() - chance, total**2 - chance),
        "macro_f1": _ratio(sum(scores), len(scores)),
        "classes": classes,
        "confusion": None if confusion is None else confusion.tolist(),
    }


def note_poor_agreement(legend: Sequence[MapClass], confusion: np.ndarray) -> None:
    """Say what the overall accuracy alone would hide."""
    scored = np.flatnonzero(confusion.any(axis=1))
    usual = confusion[scored].argmax(axis=1)
    renamed = confusion[scored, usual].sum() - confusion.trace()
    if len(set(usual)) == len(scored) > 1 and renamed > confusion.sum() / 3:
        pairs = [f"{legend[i].name} as {legend[j].name}" for i, j in zip(scored.tolist(), usual, strict=True) if i != j]
        warn(f"The map mostly shows {listing(pairs, 3)}. Check that it and the reference code their classes alike.")
    elif len(scored) > 1 and accuracy(legend, confusion, None, None)["kappa"] < 0.2:
        warn(
            "The map is little better than chance (kappa is under 0.2), whatever its overall accuracy. "
            "Check that the labels' field holds the class, and that they lie where they should on the scene."
        )


def adjusted_areas(
    legend: Sequence[MapClass], confusion: np.ndarray, areas: np.ndarray, pixel_area: float | None
) -> dict[str, Any] | None:
    """The stratified estimators of Olofsson et al. (2014), with map classes as strata, and 95% half-widths."""
    sampled = confusion.sum(axis=0)
    if thin := [entry.name for entry, n, area in zip(legend, sampled, areas, strict=True) if area and n < 2]:
        warn(
            "Areas are not adjusted: that needs two reference pixels in each mapped class, "
            f"and {listing(thin)} has fewer."
        )
        return None
    weights, shares = areas / areas.sum(), confusion / np.maximum(sampled, 1)
    cells = shares * weights
    variances = weights**2 * shares * (1 - shares) / np.maximum(sampled - 1, 1)
    classes = []
    for i, entry in enumerate(legend):
        share, spread = cells[i].sum(), variances[i].sum()
        producers = _ratio(cells[i, i], share)
        own = variances[i, i]
        figures = {
            "pixels": (share * areas.sum(), np.sqrt(spread) * areas.sum()),
            "users_accuracy": (shares[i, i], np.sqrt(own) / weights[i]) if weights[i] else None,
            "producers_accuracy": None
            if producers is None
            else (producers, np.sqrt((1 - producers) ** 2 * own + producers**2 * max(spread - own, 0)) / share),
            "area_m2": (share * areas.sum() * pixel_area, np.sqrt(spread) * areas.sum() * pixel_area)
            if pixel_area
            else None,
        }
        row: dict[str, Any] = {"code": entry.code, "name": entry.name}
        for name, figure in figures.items():
            row |= {name: figure and float(figure[0]), f"{name}_ci95": figure and float(Z95 * figure[1])}
        classes.append(row)
    overall = {
        "overall_accuracy": float(cells.trace()),
        "overall_accuracy_ci95": float(Z95 * np.sqrt(variances.trace())),
    }
    return overall | {"classes": classes}


def detection(legend: Sequence[MapClass], rows: np.ndarray) -> list[dict[str, Any]]:
    """Per-object figures from rows of (footprint or -1, reference class, object, mapped class, pixels).

    A footprint is found if half of it is mapped as its class. An object is false if most of its labelled
    pixels belong to other classes.
    """
    footprint, reference, item, mapped, pixels = rows.T
    figures = []
    for index in np.unique(reference[footprint >= 0]):
        shares = []
        for chosen, owner in (((reference == index) & (footprint >= 0), footprint), (mapped == index, item)):
            inverse = np.unique(owner[chosen], return_inverse=True)[1]
            shares.append(
                np.bincount(inverse, (pixels * (reference == mapped))[chosen]) / np.bincount(inverse, pixels[chosen])
            )
        counts = (len(shares[0]), (shares[0] >= 0.5).sum(), len(shares[1]), (shares[1] < 0.5).sum())
        named = dict(zip(("reference", "found", "mapped", "false"), map(int, counts), strict=True))
        figures.append({"code": legend[index].code, "name": legend[index].name, **named})
    return figures
