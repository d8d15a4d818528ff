"""Areas and accuracies adjusted for error, from a probability sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledclass.accuracy.confusion import ratio
from tiledclass.errors import listing, warn
from tiledclass.io.labels.legend import MapClass

Z95 = 1.96


@dataclass(frozen=True)
class AdjustedClass:
    code: int
    name: str
    pixels: float
    pixels_ci95: float
    users_accuracy: float | None
    users_accuracy_ci95: float | None
    producers_accuracy: float | None
    producers_accuracy_ci95: float | None
    area_m2: float | None
    area_m2_ci95: float | None


@dataclass(frozen=True)
class Adjusted:
    overall_accuracy: float
    overall_accuracy_ci95: float
    classes: list[AdjustedClass]


def adjusted_areas(
    legend: Sequence[MapClass], confusion: np.ndarray, areas: np.ndarray, pixel_area: float | None
) -> Adjusted | None:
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
    classes, unknown = [], (None, None)
    for i, entry in enumerate(legend):
        share, spread, own = cells[i].sum(), variances[i].sum(), variances[i, i]
        found = ratio(cells[i, i], share) or 0
        missed = (1 - found) ** 2 * own + found**2 * max(spread - own, 0)
        pixels = _estimate(share * areas.sum(), spread * float(areas.sum()) ** 2)
        users = _estimate(shares[i, i], own / weights[i] ** 2) if weights[i] else unknown
        producers = _estimate(found, missed / share**2) if share else unknown
        area = (pixels[0] * pixel_area, pixels[1] * pixel_area) if pixel_area else unknown
        classes.append(AdjustedClass(entry.code, entry.name, *pixels, *users, *producers, *area))
    return Adjusted(*_estimate(cells.trace(), variances.trace()), classes)


def _estimate(value: float, variance: float) -> tuple[float, float]:
    return float(value), float(Z95 * np.sqrt(variance))
