"""The papers' five Haralick measures when there are few grey levels, a vector of windows at a time.

With few levels a strip of windows holds only about ten distinct pair codes. Visiting just those, for all
the strip's windows at once, takes a third of the instructions of sliding a histogram for each window. A code
that a window lacks adds exactly 0, so no window depends on its neighbours in the strip.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from tiledclass.features.haralick.cooccurrence import code_levels
from tiledclass.jit import compile_now
from tiledclass.simd import LANES, fma, if_greater, load, log, sliding_counts, splat, store

U = np.uint64
COLUMNS = 256
ROUNDER = 1.5 * 2**23


@cache
def _weights(levels: int) -> np.ndarray:
    """For each code: its count's factor in P, then (i - j)², 1 / (1 + (i - j)²), i + j and (i + j)²."""
    i, j = code_levels(levels)
    table = np.column_stack([1 + (i == j), (i - j) ** 2, 1 / (1 + (i - j) ** 2), i + j, (i + j) ** 2])
    return np.vstack([np.zeros(5), table]).astype(np.float32)


def average(levels: int, directions: Sequence[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """As PapersMeasures.average, but of any size."""
    out = np.empty((6, *shape), np.float32)
    _average(tuple(directions), _weights(levels), out)
    return out


@compile_now
def _average(directions: tuple[np.ndarray, ...], weights: np.ndarray, out: np.ndarray) -> None:
    """Blocks keep the sums in the cache. They are cut here, as threads lose the GIL at every return to Python."""
    _, height, width = out.shape
    rows = 9 * (directions[0].shape[0] - height + 1)
    for top in range(0, height, rows):
        for left in range(0, width, COLUMNS):
            tall, wide = min(rows, height - top), min(COLUMNS, width - left)
            total = np.zeros((tall, 6, -(-wide // LANES) * LANES), np.float32)
            for codes in directions:
                down, across = codes.shape[0] - height, codes.shape[1] - width
                block = np.empty((tall + down, wide + across), np.uint16)
                for y in range(len(block)):
                    _copy(codes[top + y, left:], block[y])
                _add(block, weights, across + 1, total)
            _divide(total)
            for y in range(tall):
                for m in range(6):
                    _copy(total[y, m], out[m, top + y, left : left + wide])


@partial(compile_now, forceinline=True)
def _copy(source: np.ndarray, row: np.ndarray) -> None:
    for x in range(row.size):  # numba's slice assignment is several times slower
        row[x] = source[x]


@compile_now
def _divide(total: np.ndarray) -> None:
    plane, one = total.shape[2], splat(1)
    for y in range(len(total)):
        for at in range(y * 6 * plane, (y * 6 + 1) * plane, LANES):
            directions = load(total, at + 5 * plane)
            for m in range(5):
                store(total, at + m * plane, load(total, at + m * plane) / if_greater(directions, one, directions, one))


@compile_now
def _add(codes: np.ndarray, weights: np.ndarray, width: int, total: np.ndarray) -> None:
    rows, columns = codes.shape
    height, plane = rows - len(total) + 1, total.shape[2]
    stride, strips = U(plane + width), plane // LANES
    counts = np.zeros(len(weights) * (plane + width), np.uint16)  # of each code in each column of the windows
    seen = np.empty((strips, rows), np.uint64)  # a bit for each code that a row has under a strip
    zero, one = splat(0), splat(1)
    for y in range(rows):
        for strip in range(strips):
            bits = U(0)
            for x in range(U(strip * LANES), U(min((strip + 1) * LANES + width - 1, columns))):
                bits |= U(1) << U(codes[y, x])
            seen[strip, y] = bits
        if y >= height:
            for x in range(columns):
                counts[U(codes[U(y - height), x]) * stride + U(x)] -= 1
        for x in range(columns):
            counts[U(codes[y, x]) * stride + U(x)] += 1
        for strip in range(strips if y >= height - 1 else 0):
            bits = U(0)
            for row in range(U(y - height + 1), U(y + 1)):
                bits |= seen[strip, row]
            bits &= ~U(1)  # code 0 is no pair
            pairs = squares = logs = gaps = near = s = s2 = zero
            while bits:
                code = U(trailing_zeros(bits))  # type: ignore[call-arg]
                bits &= bits - U(1)
                n = sliding_counts(counts, np.int64(code * stride) + strip * LANES, width)
                cell = n * splat(weights[code, 0])
                pairs, squares, logs = pairs + n, fma(n, cell, squares), fma(n, log(cell), logs)
                gaps, near = fma(n, splat(weights[code, 1]), gaps), fma(n, splat(weights[code, 2]), near)
                s, s2 = fma(n, splat(weights[code, 3]), s), fma(n, splat(weights[code, 4]), s2)
            divisor, any_pair = if_greater(pairs, one, pairs, one), if_greater(pairs, zero, one, zero)
            # Moments about the nearest whole mean are still exact, and no longer cancel.
            mean = s / divisor + splat(ROUNDER) - splat(ROUNDER)
            centred = s - mean * pairs
            across = pairs * gaps
            spread = pairs * (s2 - mean * (s + centred)) - centred * centred + across
            measures = (
                squares / (divisor * (divisor + divisor)),
                gaps / divisor,
                any_pair - (across + across) / if_greater(spread, one, spread, one),
                (pairs * log(pairs + pairs) - logs) / divisor,
                near / divisor,
                any_pair,
            )
            at = (y - height + 1) * 6 * plane + strip * LANES
            for m in range(6):
                store(total, at + m * plane, load(total, at + m * plane) + measures[m])
