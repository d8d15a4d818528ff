"""Estimates with 95% intervals. Pixels of one polygon or plot are right or wrong together, so the unit is the plot."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

Z95 = 1.96
ENOUGH_UNITS = 5
Interval = tuple[float, float]


class Observations(NamedTuple):
    """One row for each unit and pair of classes."""

    unit: np.ndarray
    reference: np.ndarray
    mapped: np.ndarray
    pixels: np.ndarray

    @classmethod
    def of(cls, unit: np.ndarray, reference: np.ndarray, mapped: np.ndarray, pixels: np.ndarray) -> "Observations":
        """From rows that may repeat."""
        units = np.unique(unit, return_inverse=True)[1].astype(np.int64)
        keys, inverse = np.unique(units << 24 | reference.astype(np.int64) << 12 | mapped, return_inverse=True)
        return cls(keys >> 24, keys >> 12 & 4095, keys & 4095, np.bincount(inverse, pixels).astype(np.int64))

    @property
    def units(self) -> int:
        return int(self.unit.max()) + 1

    def units_by_class(self, classes: int) -> np.ndarray:
        return np.bincount(np.unique(self.unit << 12 | self.reference) & 4095, minlength=classes)


class Estimate(NamedTuple):
    value: float
    variance: float
    interval: Interval
    half_width: float


class Estimator:
    """Means over the map, from rows that each fall in a stratum of known share.

    The variance is that of a ratio estimator in each stratum, by linearisation over the units. For single pixels it is
    the stratified estimator's of Olofsson et al. (2014).
    """

    def __init__(
        self, unit: np.ndarray, strata: np.ndarray, pixels: np.ndarray, shares: np.ndarray, covered: float = 0
    ) -> None:
        """`covered` is the share of the map that the rows cover: what is seen needs no estimate."""
        self.unit, self.strata, self.pixels, self.covered = unit, strata, pixels, covered
        self.sizes = np.bincount(strata, pixels, len(shares))
        self.shares = np.where(self.sizes > 0, shares, 0) / shares[self.sizes > 0].sum()
        self.unseen = float(shares[self.sizes == 0].sum() / shares.sum())
        self.weights = (self.shares / np.maximum(self.sizes, 1e-300))[strata] * pixels
        self.units = np.bincount(
            np.unique((unit.astype(np.int64) << 16 | strata)[pixels > 0]) & 65535, minlength=len(shares)
        )
        self.plots = bool((np.bincount(unit, pixels) != 1).any())

    def mean(self, values: np.ndarray) -> float:
        return float(self.weights @ values)

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """Each unit's part in the error of the mean."""
        means = np.bincount(self.strata, self.pixels * values, len(self.sizes)) / np.maximum(self.sizes, 1e-300)
        factors = np.sqrt(self.units / np.maximum(self.units - 1, 1))
        return np.bincount(self.unit, self.weights * factors[self.strata] * (values - means[self.strata]))

    def variance(self, values: np.ndarray) -> float:
        # One unit says nothing of its stratum's spread, so that is taken at its worst.
        alone = np.square(self.shares[self.units == 1] / 2).sum()
        return float(np.square(self.deviations(values)).sum() + alone) * (1 - self.covered)

    def _unmet(self, chosen: np.ndarray) -> float:
        """Strata that are all but pure in the sample may not be so on the map: allow for one odd point in each."""
        odd = np.minimum(*(np.bincount(self.strata, own, len(self.sizes)) for own in (chosen, ~chosen))).sum()
        return float(np.square(self.shares / np.maximum(self.units, 1)).sum()) if odd < ENOUGH_UNITS else 0

    def share(self, chosen: np.ndarray, among: np.ndarray | None = None) -> Estimate:
        """The share of the map that the `chosen` rows stand for, or their share of what `among` stands for."""
        rows = np.ones(len(chosen), bool) if among is None else among
        value = min(self.mean(chosen & rows) / self.mean(rows), 1)
        variance = self.variance((chosen & rows) - value * rows) / self.mean(rows) ** 2
        weights = np.bincount(self.unit, self.weights * rows)
        low, high = _interval(value, variance, weights[weights > 0], self.covered)
        rare = min(np.count_nonzero(chosen & rows), np.count_nonzero(~chosen & rows)) < 5
        half_width = Z95 * (variance + self._unmet(chosen & rows) / self.mean(rows) ** 2) ** 0.5
        if self.plots or rare:
            half_width = max(value - low, high - value)
        unseen = self.unseen * (among is None)
        return Estimate(value, variance, (low * (1 - unseen), high * (1 - unseen) + unseen), half_width)


def _interval(value: float, variance: float, weights: np.ndarray, covered: float) -> Interval:
    """Clopper and Pearson's, at the effective sample size, after Korn and Graubard (1998).

    A few units often agree by luck. So the size is capped, unless the units that differ are many enough to trust.
    """
    if covered >= 1:
        return value, value
    if len(weights) < 2:
        return 0.0, 1.0
    units = weights.sum() ** 2 / np.square(weights).sum() / (1 - covered)
    spread = value * (1 - value)
    size = min(spread / variance, units * (1 + units * spread)) if variance > 1e-15 and spread > 1e-12 else units
    size *= (Z95 / stdtrit(len(weights) - 1, 0.975)) ** 2
    right, wrong = size * value, size * (1 - value)
    low = betaincinv(right, wrong + 1, 0.025) if right > 1e-9 else 0
    return float(low), float(betaincinv(right + 1, wrong, 0.975) if wrong > 1e-9 else 1)


def plain_estimator(seen: Observations, covered: float = 0) -> Estimator:
    """Every pixel weighs the same."""
    return Estimator(seen.unit, np.zeros(len(seen.unit), np.int64), seen.pixels, np.ones(1), covered)


def difference(first: tuple[Estimator, np.ndarray], second: tuple[Estimator, np.ndarray]) -> Interval | None:
    """Of the first mean less the second, paired by unit. None unless they have the same units, and enough of them."""
    sizes, others = (np.bincount(own.unit, own.pixels) for own, _ in (first, second))
    if len(sizes) < ENOUGH_UNITS or not np.array_equal(sizes, others):
        return None
    lead = first[0].mean(first[1]) - second[0].mean(second[1])
    error = np.linalg.norm(first[0].deviations(first[1]) - second[0].deviations(second[1]))
    half = float(stdtrit(len(sizes) - 1, 0.975) * error)
    return lead - half, lead + half
