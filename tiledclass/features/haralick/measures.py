"""Haralick's measures for one direction, from the window sums of `cooccurrence`.

P is the symmetric, normalised co-occurrence matrix of a window with N valid pairs. Logarithms are natural.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from math import comb

import numpy as np

from tiledclass.features.haralick.cooccurrence import box_sums, code_levels, histogram_sums, pack
from tiledclass.jit import kernel

PAPERS = ("asm", "contrast", "correlation", "entropy", "homogeneity")
COLUMNS = 256
ONE = 1 << 24  # fixed-point scale of homogeneity and of n ln n


def _n_log_n(pairs: int, factor: int = 1) -> np.ndarray:
    n = np.arange(pairs + 1, dtype=np.float64)
    return np.rint(n * np.log(np.maximum(n, 1) * factor) * ONE).astype(np.int64)


def _per_code(values: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], values]).astype(np.int64)


class _Tables:
    """Look-up tables for boxes of up to `pairs` pairs. With s = i + j and d = i - j, the fields are:

    N, sum of 1 / (1 + d²), sum of s, of s², of d²; then, over bins, sum of n² and sum of n ln n.
    """

    def __init__(self, levels: int, pairs: int) -> None:
        i, j = code_levels(levels)
        per_pair = [np.ones_like(i), np.rint(ONE / (1 + (i - j) ** 2)), i + j, (i + j) ** 2, (i - j) ** 2]
        self.box, box_layout = pack([(_per_code(v), int(v.max()) * pairs) for v in per_pair])
        # A pair off the diagonal counts in two cells of P, and a pair on it twice in one cell.
        self.start = _per_code(np.where(i == j, 2 * pairs, pairs)).astype(np.uint32)
        squares, self.flat = np.arange(pairs + 1) ** 2, _n_log_n(pairs, 2)
        per_bin = [(squares, 2 * squares), (_n_log_n(pairs), self.flat)]
        self.steps, bin_layout = pack(
            [(np.r_[np.zeros(pairs, int), np.diff(off), np.diff(on)], int(on[-1])) for off, on in per_bin]
        )
        self.layout = np.array(box_layout + [(len(self.box) + t, *rest) for t, *rest in bin_layout])


_tables = lru_cache(maxsize=64)(_Tables)


@kernel
def _average(sums: np.ndarray, at: np.ndarray, flat: np.ndarray, out: np.ndarray) -> None:
    """From packed sums (direction, table, y, x) to the five measures and the count of directions.

    `at` has each field's (table, shift, mask). The first two share table 0, and the sixth begins a table.
    """
    # Rows at fixed distances in one array: with several that might overlap, LLVM would not vectorise.
    total, width = np.empty(7 * COLUMNS), min(sums.shape[3], COLUMNS)
    for y in range(sums.shape[2]):
        total[:] = 0
        for d in range(len(sums)):
            own = sums[d]
            counts, sums_of, squares_of = own[0, y], own[at[2, 0], y], own[at[3, 0], y]
            gaps, bins = own[at[4, 0], y], own[at[5, 0], y]
            logs, log_shift, log_mask, count_mask = own[at[6, 0], y], at[6, 1], at[6, 2], at[0, 2]
            near_shift, near_mask, sum_shift, sum_mask = at[1, 1], at[1, 2], at[2, 1], at[2, 2]
            square_shift, square_mask, gap_shift, gap_mask = at[3, 1], at[3, 2], at[4, 1], at[4, 2]
            bin_mask = at[5, 2]
            for x in range(width):
                total[6 * COLUMNS + x] = flat[np.uint64(counts[x] & count_mask)] - (logs[x] >> log_shift & log_mask)
            for x in range(width):
                pairs, s = float(counts[x] & count_mask), float(sums_of[x] >> sum_shift & sum_mask)
                d2, any_pair = float(gaps[x] >> gap_shift & gap_mask), min(pairs, 1.0)
                along, across = pairs * float(squares_of[x] >> square_shift & square_mask) - s * s, pairs * d2
                scale, spread = 1.0 / max(pairs, 1.0), along + across
                total[x] += 0.5 * float(bins[x] & bin_mask) * scale * scale
                total[COLUMNS + x] += d2 * scale
                total[2 * COLUMNS + x] += any_pair - 2 * across / max(spread, 1.0)
                total[3 * COLUMNS + x] += total[6 * COLUMNS + x] * scale * (1.0 / ONE)
                total[4 * COLUMNS + x] += float(counts[x] >> near_shift & near_mask) * scale * (1.0 / ONE)
                total[5 * COLUMNS + x] += any_pair
        for x in range(width):
            total[6 * COLUMNS + x] = 1.0 / max(total[5 * COLUMNS + x], 1.0)
        for m in range(6):
            row, source, weight = out[m, y], total[m * COLUMNS :], total[6 * COLUMNS :]
            for x in range(width):
                row[x] = source[x] * weight[x] if m < 5 else source[x]


class PapersMeasures:
    """The fast path, which reuses its buffers from block to block.

    asm = ΣP², contrast = Σ(i-j)²P, correlation = cov / σ², entropy = -ΣP ln P, homogeneity = ΣP / (1 + (i-j)²).
    """

    def __init__(self, levels: int, window: int) -> None:
        self.levels, self._sums = levels, np.empty(0, np.int64)
        self.few_levels = levels <= 10 and window < 128  # the codes fit a 64-bit set, and the sums a float32

    def average(self, directions: Sequence[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
        """The five, then how many directions have a pair, from their codes. Many levels need blocks of COLUMNS."""
        if self.few_levels:
            from tiledclass.features.haralick import few_levels

            return few_levels.average(self.levels, directions, shape)
        boxes = [(codes.shape[0] - shape[0] + 1, codes.shape[1] - shape[1] + 1) for codes in directions]
        tables = _tables(self.levels, max(height * width for height, width in boxes))
        layers = (len(directions), len(tables.box) + len(tables.steps), *shape)
        if self._sums.size < np.prod(layers):
            self._sums = np.empty(np.prod(layers), np.int64)
        sums = self._sums[: np.prod(layers)].reshape(layers)
        for codes, (_, width), own in zip(directions, boxes, sums, strict=True):
            for values, out in zip(tables.box, own, strict=False):
                box_sums(codes, values, out)
            for steps, out in zip(tables.steps, own[len(tables.box) :], strict=True):
                histogram_sums(codes, tables.start, steps, (0,) * width, out)
        result = np.empty((6, *shape), np.float32)
        _average(sums, tables.layout, tables.flat, result)
        return result


class OtherMeasures:
    """Window statistics for the measures beyond the papers' five. Each is 0 where a window has no pair."""

    def __init__(self, codes: np.ndarray, levels: int, shape: Sequence[int]) -> None:
        self.codes, self.shape = codes, tuple(shape)
        self.i, self.j = code_levels(levels)
        self.pairs = self._sum(np.ones_like(self.i))

    def _sum(self, values: np.ndarray) -> np.ndarray:
        out = np.empty(self.shape, np.int64)
        box_sums(self.codes, _per_code(values), out)
        return out

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self._sum(values) / np.maximum(self.pairs, 1)

    def entropy(self, *ends: np.ndarray) -> np.ndarray:
        """Entropy of a histogram to which each pair gives one entry per table in `ends`."""
        bins = np.stack([_per_code(end + 1).astype(np.uint16)[self.codes] for end in ends], axis=-1)
        bins = bins.reshape(len(bins), -1)
        width = (self.codes.shape[1] - self.shape[1] + 1) * len(ends)
        most = (self.codes.shape[0] - self.shape[0] + 1) * width
        table = _n_log_n(most)
        start = _per_code(np.full(int(bins.max()), most)).astype(np.uint32)
        out = np.empty((self.shape[0], bins.shape[1] - width + 1), np.int64)
        histogram_sums(bins, start, np.r_[np.zeros(most, np.int64), np.diff(table)], (0,) * width, out)
        entries = self.pairs * len(ends)
        return (table[entries] - out[:, :: len(ends)]) / (np.maximum(entries, 1) * ONE)

    def sum_moment(self, order: int) -> np.ndarray:
        """The central moment of i + j, by Horner's rule on the raw moments."""
        shift, moment = -self.mean(self.i + self.j), np.ones(self.shape)
        for power in range(1, order + 1):
            moment = moment * shift + comb(order, power) * self.mean((self.i + self.j) ** power)
        return moment

    @cached_property
    def marginal_entropy(self) -> np.ndarray:
        return self.entropy(self.i, self.j)

    @cached_property
    def information(self) -> np.ndarray:
        """Mutual information of i and j."""
        joint = self.entropy(np.arange(self.i.size)) + np.log(2) * self.mean(self.i != self.j)
        return np.maximum(2 * self.marginal_entropy - joint, 0)


OTHERS: dict[str, Callable[[OtherMeasures], np.ndarray]] = {
    "mean": lambda p: p.mean(p.i + p.j) / 2,
    "variance": lambda p: p.mean(p.i**2 + p.j**2) / 2 - (p.mean(p.i + p.j) / 2) ** 2,
    "dissimilarity": lambda p: p.mean(p.i - p.j),
    "cluster_shade": lambda p: p.sum_moment(3),
    "cluster_prominence": lambda p: p.sum_moment(4),
    "sum_average": lambda p: p.mean(p.i + p.j),
    "sum_variance": lambda p: p.sum_moment(2),
    "sum_entropy": lambda p: p.entropy(p.i + p.j),
    "difference_variance": lambda p: p.mean((p.i - p.j) ** 2) - p.mean(p.i - p.j) ** 2,
    "difference_entropy": lambda p: p.entropy(p.i - p.j),
    "imc1": lambda p: -p.information / np.where(p.marginal_entropy > 0, p.marginal_entropy, 1),
    "imc2": lambda p: np.sqrt(-np.expm1(-2 * p.information)),
}


def flat_window(measure: str, grey: np.ndarray) -> np.ndarray | float:
    """The measure of a window that holds one grey level: what a pixel without any pair gets."""
    if measure in ("mean", "sum_average"):
        return grey * (1.0 if measure == "mean" else 2.0)
    return float(measure in ("asm", "correlation", "homogeneity"))
