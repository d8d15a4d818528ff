"""The area of applicability (Meyer and Pebesma 2021): where a scene's features are like the training samples'."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledclass.jit import kernel
from tiledclass.learn.sampling import thin

KEPT = 512  # samples that a model keeps
NEIGHBOURS = 8  # pixels within which samples, like those of one polygon, are of one place
THRESHOLD, MOST, NO_DATA = 100, 254, 255


@dataclass(frozen=True, eq=False)
class Applicability:
    columns: np.ndarray
    scaling: np.ndarray  # (2, column): each is multiplied by the second row after the first is taken off
    samples: np.ndarray  # (column, sample), scaled so that the threshold is a distance of 1

    def unlikeness(self, planes: np.ndarray) -> np.ndarray:
        """The distance from the nearest sample, in percent of the threshold, for features (column, ...)."""
        values = planes[self.columns].reshape(len(self.columns), -1).T
        valid, out = ~np.isnan(values[:, 0]), np.full(len(values), NO_DATA, np.uint8)
        rows = np.clip((values[valid] - self.scaling[0]) * self.scaling[1], -1e6, 1e6).astype(np.float32)
        out[valid] = np.minimum(np.ceil(THRESHOLD * _nearest(rows, self.samples)), MOST)
        return out.reshape(planes.shape[1:])

    def fits(self, width: int) -> bool:
        shapes = self.scaling.shape == (2, len(self.columns)) and self.samples.shape[:-1] == self.columns.shape
        return shapes and self.samples.size > 0 and set(self.columns.tolist()) <= set(range(width))


def learn_applicability(values: np.ndarray, points: np.ndarray, columns: Sequence[int]) -> Applicability:
    """The threshold is the upper whisker of the samples' own distances, each to the kept samples from elsewhere.

    A column weighs by how well it alone parts the classes, where the paper takes the model's importances.
    """
    from scipy.spatial.distance import cdist

    values, labels = values[:, columns].astype(float), points["label"]
    centre, spread = values.mean(axis=0), np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)
    means = {label: values[labels == label].mean(axis=0) for label in np.unique(labels)}
    weights = np.array([means[label] for label in labels]).std(axis=0) / spread
    rows, kept = ((values - centre) * weights / spread).astype(np.float32), thin(labels, points["key"], KEPT)
    own, others = points[:, None], points[kept]
    close = np.maximum(*(np.abs(own[axis].astype(np.int64) - others[axis]) for axis in "yx")) <= NEIGHBOURS
    together = (own["scene"] == others["scene"]) & (close | ((own["group"] == others["group"]) & (own["group"] >= 0)))
    distances = np.where(together, np.inf, cdist(rows, rows[kept])).min(axis=1)
    low, high = np.percentile(distances[np.isfinite(distances)] if np.isfinite(distances).any() else [1], [25, 75])
    threshold = max(high + 1.5 * (high - low), 1e-3)
    scaling = np.array([centre, weights / spread / threshold])
    return Applicability(np.array(columns), scaling, (rows[kept].T / threshold).astype(np.float32, order="C"))


@kernel
def _nearest(rows: np.ndarray, samples: np.ndarray) -> np.ndarray:
    out, sums = np.empty(len(rows), np.float32), np.empty(samples.shape[1], np.float32)
    for row in range(len(rows)):
        sums[:] = 0
        for column in range(len(samples)):
            value, own = rows[row, column], samples[column]
            for i in range(sums.size):
                sums[i] += (own[i] - value) * (own[i] - value)
        out[row] = np.sqrt(sums.min())
    return out
