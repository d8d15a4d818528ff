"""Haralick's measures for one direction, from the window sums of `cooccurrence`.

P is the symmetric, normalised co-occurrence matrix of a window with N valid pairs. Logarithms are natural.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from math import comb

import numpy as np

from tiledclass.features.cooccurrence import box_sums, code_levels, histogram_sums, pack
from tiledclass.jit import kernel

PAPERS = ("asm", "contrast", "correlation", "entropy", "homogeneity")
ONE = 1 << 24  # fixed-point scale of homogeneity and of n ln n


def _n_log_n(pairs: int, factor: int = 1) -> np.ndarray:
    n = np.arange(pairs + 1, dtype=np.float64)
    return np.rint(n * np.log(np.maximum(n, 1) * factor) * ONE).astype(np.int64)


def _per_code(values: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], values]).astype(np.int64)


class _Tables:
    """Look-up tables for boxes of `pairs` pairs. With s = i + j and d = i - j, the fields are:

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
def _add_papers(sums: np.ndarray, layout: np.ndarray, flat: np.ndarray, total: np.ndarray) -> None:
    """Add the papers' five measures to total[:5], and 1 to total[5], wherever the window has a pair."""
    fields = np.empty((8, sums.shape[2]))
    for y in range(sums.shape[1]):
        for f in range(7):
            packed, shift, mask, field = sums[layout[f, 0], y], layout[f, 1], layout[f, 2], fields[f]
            for x in range(field.size):
                field[x] = (packed[x] >> shift) & mask
        pairs, near, s, s2, d2 = fields[0], fields[1], fields[2], fields[3], fields[4]
        squares, logs, scale = fields[5], fields[6], fields[7]
        asm, contrast, correlation = total[0, y], total[1, y], total[2, y]
        entropy, homogeneity, directions = total[3, y], total[4, y], total[5, y]
        # Short loops over few arrays, because LLVM gives up vectorising when many might overlap.
        for x in range(pairs.size):
            logs[x] = flat[np.uint32(pairs[x])] - logs[x]
        for x in range(pairs.size):
            scale[x] = 1.0 / pairs[x] if pairs[x] > 0 else 0.0
            directions[x] += min(pairs[x], 1.0)
        for x in range(pairs.size):
            asm[x] += 0.5 * squares[x] * scale[x] * scale[x]
            contrast[x] += d2[x] * scale[x]
        for x in range(pairs.size):
            entropy[x] += logs[x] * scale[x] * (1.0 / ONE)
            homogeneity[x] += near[x] * scale[x] * (1.0 / ONE)
        for x in range(pairs.size):
            along, across = pairs[x] * s2[x] - s[x] * s[x], pairs[x] * d2[x]
            correlation[x] += (
                (along - across) / (along + across) if along + across > 0 else min(pairs[x], 1.0)
            )


def add_papers(codes: np.ndarray, levels: int, total: np.ndarray) -> None:
    """The fast path. asm = ΣP², contrast = Σ(i-j)²P, correlation = cov / σ², entropy = -ΣP ln P and
    homogeneity = ΣP / (1 + (i-j)²)."""
    height, width = codes.shape[0] - total.shape[1] + 1, codes.shape[1] - total.shape[2] + 1
    tables = _tables(levels, height * width)
    sums = np.empty((len(tables.box) + len(tables.steps), *total.shape[1:]), np.int64)
    for values, out in zip(tables.box, sums, strict=False):
        box_sums(codes, values, out)
    for steps, out in zip(tables.steps, sums[len(tables.box) :], strict=True):
        histogram_sums(codes, tables.start, steps, (0,) * width, out)
    _add_papers(sums, tables.layout, tables.flat, total)


class OtherMeasures:
    """The measures beyond the papers' five, each a method that gives 0 where a window has no pair."""

    def __init__(self, codes: np.ndarray, levels: int, shape: Sequence[int]) -> None:
        self.codes, self.shape = codes, tuple(shape)
        self.i, self.j = code_levels(levels)
        self.pairs = self._sum(np.ones_like(self.i))

    def _sum(self, values: np.ndarray) -> np.ndarray:
        out = np.empty(self.shape, np.int64)
        box_sums(self.codes, _per_code(values), out)
        return out

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return self._sum(values) / np.maximum(self.pairs, 1)

    def _entropy(self, *ends: np.ndarray) -> np.ndarray:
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

    def _sum_moment(self, order: int) -> np.ndarray:
        """The central moment of i + j, by Horner's rule on the raw moments."""
        shift, moment = -self.sum_average(), np.ones(self.shape)
        for power in range(1, order + 1):
            moment = moment * shift + comb(order, power) * self._mean((self.i + self.j) ** power)
        return moment

    @cached_property
    def _marginal_entropy(self) -> np.ndarray:
        return self._entropy(self.i, self.j)

    @cached_property
    def _information(self) -> np.ndarray:
        """Mutual information of i and j."""
        joint = self._entropy(np.arange(self.i.size)) + np.log(2) * self._mean(self.i != self.j)
        return np.maximum(2 * self._marginal_entropy - joint, 0)

    def mean(self) -> np.ndarray:
        return self.sum_average() / 2

    def variance(self) -> np.ndarray:
        return self._mean(self.i**2 + self.j**2) / 2 - self.mean() ** 2

    def dissimilarity(self) -> np.ndarray:
        return self._mean(self.i - self.j)

    def cluster_shade(self) -> np.ndarray:
        return self._sum_moment(3)

    def cluster_prominence(self) -> np.ndarray:
        return self._sum_moment(4)

    def sum_average(self) -> np.ndarray:
        return self._mean(self.i + self.j)

    def sum_variance(self) -> np.ndarray:
        return self._sum_moment(2)

    def sum_entropy(self) -> np.ndarray:
        return self._entropy(self.i + self.j)

    def difference_variance(self) -> np.ndarray:
        return self._mean((self.i - self.j) ** 2) - self.dissimilarity() ** 2

    def difference_entropy(self) -> np.ndarray:
        return self._entropy(self.i - self.j)

    def imc1(self) -> np.ndarray:
        return -self._information / np.where(self._marginal_entropy > 0, self._marginal_entropy, 1)

    def imc2(self) -> np.ndarray:
        return np.sqrt(-np.expm1(-2 * self._information))


def flat_window(measure: str, grey: np.ndarray) -> np.ndarray | float:
    """The measure of a window that holds one grey level: what a pixel without any pair gets."""
    if measure in ("mean", "sum_average"):
        return grey * (1.0 if measure == "mean" else 2.0)
    return float(measure in ("asm", "correlation", "homogeneity"))
