"""The papers' baselines: minimum distance, Gaussian maximum likelihood and k-means."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tiledclass.jit import kernel
from tiledclass.learn.classifier import Classifier, batches, leads
from tiledclass.learn.scaling import Scaling


@dataclass(eq=False)
class NearestCentre(Classifier):
    """The nearest centre wins for its class. With whiteners, nearness is a Gaussian's log-likelihood."""

    scaling: Scaling
    classes: int
    columns: np.ndarray
    centres: np.ndarray
    owners: np.ndarray
    whiteners: np.ndarray  # lower triangular (centre, column, column), or empty

    def margins(self, planes: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        out = np.empty((self.classes, len(pixels)))
        for batch in batches(len(pixels), 8 * len(self.columns)):
            points = self.scaling.gather(planes, pixels[batch], self.columns.tolist())
            out[:, batch] = leads(_scores(points, self.centres, self.owners, self.whiteners, self.classes))
        return out

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return {"type": "prototypes"}, {n: getattr(self, n) for n in ("columns", "centres", "owners", "whiteners")}

    @classmethod
    def restore(cls, scaling: Scaling, classes: int, settings: dict[str, Any], arrays: dict[str, Any]) -> Self:
        """Raises ValueError unless the parts fit together: the compiled loops check no bounds."""
        columns, owners = arrays["columns"].astype(np.int64), arrays["owners"].astype(np.int64)
        centres, whiteners = arrays["centres"].astype(float), arrays["whiteners"].astype(float)
        count, width = centres.shape
        shapes = (columns.shape, owners.shape, whiteners.shape[1:]) == ((width,), (count,), (width, width))
        inside = (
            0 <= columns.min() <= columns.max() < len(scaling.scale) and 0 <= owners.min() <= owners.max() < classes
        )
        if not (shapes and inside and len(whiteners) in (0, count)):
            raise ValueError("its arrays do not fit together")
        return cls(scaling, classes, columns, centres, owners, whiteners)


def fit_baseline(
    method: str,
    samples: np.ndarray,
    labels: np.ndarray,
    scaling: Scaling,
    columns: list[int],
    clusters: int | None,
    seed: int,
) -> NearestCentre:
    rows, classes = scaling.rows(samples)[:, columns], int(labels.max()) + 1
    centres, owners = np.array([rows[labels == c].mean(axis=0) for c in range(classes)]), np.arange(classes)
    whiteners = np.empty((0, len(columns), len(columns)))
    if method == "kmeans":
        from sklearn.cluster import KMeans
        from threadpoolctl import threadpool_limits

        count = min(clusters or classes, len(np.unique(rows, axis=0)))
        with threadpool_limits(1, "openmp"):  # its sums depend on the number of threads
            found = KMeans(count, n_init=4, random_state=seed % 2**32).fit(rows)
        centres = found.cluster_centers_
        owners = np.array([np.bincount(labels[found.labels_ == k], minlength=1).argmax() for k in range(count)])
    elif method == "max_likelihood":
        residuals = rows - centres[labels]
        ridge = np.diag(1e-6 * np.where(rows.var(axis=0) > 0, rows.var(axis=0), 1))
        matrices = []
        for c in range(classes):
            # A class with too few samples for a covariance of its own borrows the pooled one.
            own = residuals[labels == c] if (labels == c).sum() > len(columns) else residuals
            matrices.append(np.linalg.inv(np.linalg.cholesky(own.T @ own / max(len(own) - 1, 1) + ridge)))
        whiteners = np.array(matrices)
    return NearestCentre(scaling, classes, np.array(columns), np.ascontiguousarray(centres), owners, whiteners)


@kernel
def _scores(
    points: np.ndarray, centres: np.ndarray, owners: np.ndarray, whiteners: np.ndarray, classes: int
) -> np.ndarray:
    """Not a matrix product, because BLAS rounds by a pixel's place in the batch."""
    out = np.full((classes, points.shape[1]), -1e300)
    score, axis = np.empty(points.shape[1]), np.empty(points.shape[1])
    for k in range(len(centres)):
        score[:] = 0
        for f in range(len(points)):
            axis[:] = 0
            for g in range(0 if len(whiteners) else f, f + 1):
                weight, centre, row = whiteners[k, f, g] if len(whiteners) else 1.0, centres[k, g], points[g]
                for i in range(axis.size):
                    axis[i] += weight * (row[i] - centre)
            volume = np.log(abs(whiteners[k, f, f])) if len(whiteners) else 0.0
            for i in range(axis.size):
                score[i] += volume - 0.5 * axis[i] * axis[i]
        best = out[owners[k]]
        for i in range(score.size):
            best[i] = max(best[i], score[i])
    return out
