"""Accuracies weighted by the map's areas, and areas adjusted for error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledclass.accuracy.intervals import Estimator, Interval, Observations
from tiledclass.errors import listing, warn
from tiledclass.io.labels.legend import MapClass

CONFIDENCE_BANDS = (0.25, 0.5)  # quantiles of the map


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


@dataclass(frozen=True)
class AreaWeighted:
    """How much of the whole map is right."""

    overall_accuracy: float
    interval: Interval


def by_map_class(seen: Observations, areas: np.ndarray, covered: float = 0) -> Estimator:
    return Estimator(seen.unit, seen.mapped, seen.pixels, areas.astype(float), covered)


def area_weighted(estimator: Estimator, right: np.ndarray) -> AreaWeighted:
    found = estimator.share(right)
    return AreaWeighted(found.value, found.interval)


def _weighted_choice(
    unit: np.ndarray, strata: np.ndarray, pixels: np.ndarray, shares: np.ndarray, classes: tuple[np.ndarray, np.ndarray]
) -> AreaWeighted | None:
    """For labels that people chose. `classes` are each row's reference and mapped class.

    Where the map shows a class that the labels lack, they can only meet its errors. Those count for their share of the
    labels, and not for all of that class, whose rest is unchecked.
    """
    reference, mapped = classes
    lacking = ~np.isin(mapped, reference)
    checked = shares[np.unique(strata[~lacking])].sum()
    if not checked:
        return None
    errors = np.bincount(strata, pixels * lacking, len(shares)) / pixels[~lacking].sum() * checked
    counted = np.where(errors > 0, np.minimum(errors, shares), shares)
    estimator = Estimator(unit, strata, pixels, np.r_[counted, (shares - counted).sum()])
    return area_weighted(estimator, reference == mapped)


def weighted_reference(seen: Observations, areas: np.ndarray) -> AreaWeighted | None:
    return _weighted_choice(seen.unit, seen.mapped, seen.pixels, areas.astype(float), (seen.reference, seen.mapped))


def weighted_hold_out(
    unit: np.ndarray, reference: np.ndarray, held: np.ndarray, map_sample: np.ndarray, labelled: np.ndarray
) -> AreaWeighted | None:
    """`held` and `map_sample` are (class, confidence) of the held-out pixels, and of pixels from all over the map.

    People label as much of a rare class as of a common one, and mostly where it is clear. So each reference class is
    weighted to its share of the map, and then each mapped class and band of confidence to its own. A class covers at
    least the share of the scene that is `labelled` as it, however little of it the map shows.
    """
    classes = max(reference.max(), held[0].max(), map_sample[0].max(initial=0)) + 1
    edges = np.quantile(map_sample[1], CONFIDENCE_BANDS) if map_sample.size else np.empty(0)
    strata, of_map = (own[0] * (len(edges) + 1) + np.searchsorted(edges, own[1]) for own in (held, map_sample))
    shares = np.bincount(of_map, minlength=classes * (len(edges) + 1)).reshape(classes, -1).astype(float)
    seen = np.bincount(strata, minlength=shares.size).reshape(shares.shape) > 0
    for own_shares, own_seen in zip(shares, seen, strict=True):  # a band without labels joins the nearest that has some
        for band in np.flatnonzero(~own_seen) if own_seen.any() else ():
            nearest = np.flatnonzero(own_seen)[np.abs(np.flatnonzero(own_seen) - band).argmin()]
            own_shares[nearest], own_shares[band] = own_shares[nearest] + own_shares[band], 0
    if not shares.any():
        return None
    cover = np.maximum(shares.sum(axis=1) / shares.sum() + 0.01, np.pad(labelled, (0, classes))[:classes])
    weights = cover / np.maximum(np.bincount(reference, minlength=classes), 1)
    units = np.unique(unit, return_inverse=True)[1]
    return _weighted_choice(units, strata, weights[reference], shares.ravel(), (reference, held[0]))


def adjusted_areas(
    legend: Sequence[MapClass], seen: Observations, areas: np.ndarray, pixel_area: float | None
) -> Adjusted | None:
    """The stratified estimators of Olofsson et al. (2014), with map classes as strata, and 95% half-widths."""
    estimator, right = by_map_class(seen, areas), seen.reference == seen.mapped
    if thin := [entry.name for entry, n, area in zip(legend, estimator.units, areas, strict=True) if area and n < 2]:
        warn(
            "Areas are not adjusted: that needs two reference points or plots in each mapped class, "
            f"and {listing(thin)} has fewer."
        )
        return None

    def among(rows: np.ndarray) -> tuple[float, float] | tuple[None, None]:
        found = estimator.share(right, rows) if rows.any() else None
        return (found.value, found.half_width) if found else (None, None)

    classes = []
    for i, entry in enumerate(legend):
        share = estimator.share(seen.reference == i)
        pixels = float(share.value * areas.sum()), float(share.half_width * areas.sum())
        area = (pixels[0] * pixel_area, pixels[1] * pixel_area) if pixel_area else (None, None)
        classes.append(
            AdjustedClass(entry.code, entry.name, *pixels, *among(seen.mapped == i), *among(seen.reference == i), *area)
        )
    overall = estimator.share(right)
    return Adjusted(overall.value, overall.half_width, classes)
