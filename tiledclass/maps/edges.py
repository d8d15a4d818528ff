"""Smoothing of class scores that stops at the image's edges."""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from tiledclass.features.base import trim
from tiledclass.jit import kernel
from tiledclass.spec import Spec

# Each 3 x 3 pass: how far apart its taps are, and the distance between colours at which a tap weighs a quarter.
# That is in standard deviations of the first colour. Far taps must be much alike; near ones also take out specks.
PASSES = ((4, 0.35), (2, 0.5), (1, 1.2))
REACH = sum(step for step, _ in PASSES)
GUIDE_BANDS, GUIDE_COLORS = 6, 3
WHITENING = 0.7  # from 0 to 1: how far the lesser colours, which tell materials apart, are raised to the first


class Guide(Spec):
    """The colours that smoothing compares: the first principal components of the bands' logarithms."""

    bands: list[Annotated[int, Field(ge=0)]]
    floors: list[float]
    lifts: list[Annotated[float, Field(gt=0)]]
    matrix: Annotated[list[list[float]], Field(min_length=1, max_length=GUIDE_COLORS)]

    @classmethod
    def of(cls, sample: np.ndarray, ranges: Sequence[tuple[float, float]]) -> Self:
        """From values (band, pixel) and each band's usual range."""
        bands = np.unique(np.linspace(0, len(sample) - 1, GUIDE_BANDS).round().astype(int)).tolist()
        low, high = np.array(ranges)[bands].T
        plain = cls(bands=bands, floors=np.minimum(low, 0).tolist(), lifts=((high - low) / 100).tolist(), matrix=[[]])
        logs = np.array(plain._logs(sample[:, :: sample.shape[1] // 2**17 + 1]), float)
        logs -= logs.mean(axis=1, keepdims=True)
        variances, axes = np.linalg.eigh(np.einsum("ap,bp->ab", logs, logs) / logs.shape[1])
        # A colour that hardly varies is noise, and must not be raised.
        variances = np.maximum(variances[-GUIDE_COLORS:], max(1e-3 * variances[-1], 1e-12))
        spreads = np.sqrt(variances**WHITENING * variances[-1] ** (1 - WHITENING))
        return plain.model_copy(update={"matrix": (axes[:, -GUIDE_COLORS:] / spreads).T.tolist()})

    def fits(self, bands: int) -> bool:
        sizes = {len(self.bands), len(self.floors), len(self.lifts), *map(len, self.matrix)}
        return len(sizes) == 1 and 0 <= max(self.bands, default=-1) < bands

    def _logs(self, values: np.ndarray) -> list[np.ndarray]:
        lifted = zip(self.bands, self.floors, self.lifts, strict=True)
        return [np.log(np.maximum(values[band] - floor, 0) + lift) for band, floor, lift in lifted]

    def colors(self, values: np.ndarray) -> np.ndarray:
        """(colour, y, x) from (band, y, x); NaN where they are."""
        out, logs = np.zeros((len(self.matrix), *values.shape[1:]), np.float32), self._logs(values)
        for plane, row in zip(out, self.matrix, strict=True):
            for factor, own in zip(row, logs, strict=True):  # not by BLAS, which rounds by position
                plane += np.float32(factor) * own
        return out


def smooth_along_edges(scores: np.ndarray, colors: np.ndarray) -> np.ndarray:
    """Both (plane, y, x) with REACH to spare, which the result lacks. Scores are 0 where colours are NaN."""
    for step, width in PASSES:
        taps = np.arange(3) * step
        around, colors = np.ascontiguousarray(colors), trim(colors, step)
        scores = _weighted_means(
            np.ascontiguousarray(scores), around, np.ascontiguousarray(colors), taps, taps, np.float32(width**-2)
        )
    return scores


def interpolate(scores: np.ndarray, square_colors: np.ndarray, colors: np.ndarray, spacing: int) -> np.ndarray:
    """Each pixel's (class, score), from those of the classified pixels round it that are most like it.

    A square is classified at its first pixel, so the squares have one more row and column than the pixels fill.
    """
    out, scale = np.empty((2, *colors.shape[1:]), np.int16), np.float32(PASSES[-1][1] ** -2)
    scores, square_colors = np.ascontiguousarray(scores), np.ascontiguousarray(square_colors)
    for y, x in np.ndindex(spacing, spacing):
        own, down, across = (
            np.ascontiguousarray(colors[:, y::spacing, x::spacing]),
            np.arange(1 + (y > 0)),
            np.arange(1 + (x > 0)),
        )
        out[:, y::spacing, x::spacing] = best_of(_weighted_means(scores, square_colors, own, down, across, scale))
    return out


@kernel
def without_specks(decided: np.ndarray) -> np.ndarray:
    """A pixel with at most 3 of its 8 neighbours in its class joins a class that has at least 5.

    A line two pixels wide has 4 or more, at any angle. The result lacks the outermost pixels.
    """
    out, classes = decided[:, 1:-1, 1:-1].copy(), decided[0]
    alike = np.empty(out.shape[2], np.int16)
    for y in range(out.shape[1]):
        alike[:], own = 0, classes[y + 1, 1:]
        for k in range(9):
            row = classes[y + k // 3, k % 3 :]
            for x in range(alike.size):
                alike[x] += row[x] == own[x]
        for x in range(alike.size):
            for k in range(5 if alike[x] <= 4 and own[x] >= 0 else 0):
                other, count, total = classes[y + k // 3, x + k % 3], 0, 0
                for n in range(9):
                    if classes[y + n // 3, x + n % 3] == other:
                        count, total = count + 1, total + decided[1, y + n // 3, x + n % 3]
                if count >= 5 and other >= 0:
                    out[0, y, x], out[1, y, x] = other, total // 9
    return out


@kernel
def _weighted_means(
    scores: np.ndarray, around: np.ndarray, own: np.ndarray, down: np.ndarray, across: np.ndarray, scale: float
) -> np.ndarray:
    """A tap weighs 1 / (1 + d²)², where d² is `scale` times the squared distance from its colour to the pixel's own."""
    _, height, width = own.shape
    out = np.zeros((len(scores), height, width), np.float32)
    weights, totals = np.empty(width, np.float32), np.empty(width, np.float32)
    zero, one = np.float32(0), np.float32(1)
    for y in range(height):
        totals[:] = 1e-30
        for dy in down:
            for dx in across:
                weights[:] = one
                for color in range(len(own)):
                    first, second = own[color, y], around[color, y + dy, dx:]
                    for x in range(width):
                        weights[x] += (first[x] - second[x]) * (first[x] - second[x]) * scale
                for x in range(width):
                    weights[x] = one / (weights[x] * weights[x]) if weights[x] == weights[x] else zero
                    totals[x] += weights[x]
                for plane in range(len(scores)):
                    row, source = out[plane, y], scores[plane, y + dy, dx:]
                    for x in range(width):
                        row[x] += weights[x] * source[x]
        for plane in range(len(scores)):
            row = out[plane, y]
            for x in range(width):
                row[x] /= totals[x]
    return out


@kernel
def best_of(scores: np.ndarray) -> np.ndarray:
    """The first highest plane and its value, as int16 (2, y, x)."""
    out = np.zeros((2, scores.shape[1], scores.shape[2]), np.int16)
    best = np.empty(scores.shape[2], np.float32)
    for y in range(scores.shape[1]):
        best[:] = -1
        winners, values = out[0, y], out[1, y]
        for plane in range(len(scores)):
            row = scores[plane, y]
            for x in range(row.size):
                winners[x] = plane if row[x] > best[x] else winners[x]
                best[x] = row[x] if row[x] > best[x] else best[x]
        for x in range(best.size):
            values[x] = np.int32(best[x] + np.float32(0.5))
    return out
