"""From the map's confidence to probabilities, by how often held-out labels bore it out."""

from typing import Self

import numpy as np

from tiledclass.maps.smoothing import CERTAIN, INVALID
from tiledclass.spec import Fraction, Spec

KNOTS = np.linspace(0, CERTAIN, 101)
PRIOR = 30  # pixels' worth of doubt, so that a class with few labels stays near the others


def _log_odds(confidence: np.ndarray) -> np.ndarray:
    share = np.clip(confidence / CERTAIN, 0.005, 0.995)
    return np.log(share / (1 - share))


class Calibration(Spec):
    right: list[list[Fraction]]  # for each mapped class, the chance that it is right at each of the KNOTS
    errors: list[list[Fraction]]  # and the shares of the true classes where it is wrong

    @classmethod
    def of(cls, truth: np.ndarray, mapped: np.ndarray, confidence: np.ndarray, classes: int) -> Self:
        """A logistic curve of the confidence, from which each class departs as far as its labels bear out."""
        from sklearn.linear_model import LogisticRegression

        def rows(index: np.ndarray, odds: np.ndarray) -> np.ndarray:
            return np.column_stack(
                [odds, np.eye(classes)[index] / PRIOR**0.5, np.eye(classes)[index] * odds[:, None] / PRIOR]
            )

        step = len(truth) * classes // 500_000 + 1
        table, right = rows(mapped[::step], _log_odds(confidence[::step])), (truth == mapped)[::step]
        # Two made-up pixels keep the curve finite where all labels were right.
        doubt = rows(np.zeros(2, int), np.zeros(2))
        curve = LogisticRegression(max_iter=500).fit(np.vstack([table, doubt]), np.r_[right, True, False])
        chances = [
            curve.predict_proba(rows(np.full(len(KNOTS), own), _log_odds(KNOTS)))[:, 1] for own in range(classes)
        ]
        errors = np.full((classes, classes), PRIOR / classes)
        np.add.at(errors, (mapped[truth < classes], truth[truth < classes]), 1)
        np.fill_diagonal(errors, 0)
        return cls(
            right=np.round(chances, 4).tolist(), errors=(errors / errors.sum(axis=1, keepdims=True)).round(6).tolist()
        )

    def fits(self, classes: int) -> bool:
        return list(map(len, self.right + self.errors)) == [len(KNOTS)] * classes + [classes] * classes

    def probabilities(self, decided: np.ndarray, scores: np.ndarray | None) -> np.ndarray:
        """Float32 (class, y, x) from (class, confidence). Each class's own `scores`, if any, share out the doubt."""
        mapped, knots = np.maximum(decided[0], 0), (np.maximum(decided[1], 0) + 50) // 100
        rest = np.array(self.errors, np.float32).T[:, mapped]
        if scores is not None:
            rest = np.sqrt(rest) * np.maximum(scores, 1) / np.maximum(CERTAIN - scores, 100)
        rest = (rest / np.maximum(rest.sum(axis=0), 1e-20)).astype(np.float32)
        # The mapped class stays the likeliest.
        own = np.maximum(
            np.array(self.right, np.float32)[mapped, knots], rest.max(axis=0) / (1 + rest.max(axis=0)) + 1e-3
        )
        rest *= 1 - own
        np.put_along_axis(rest, mapped[None], own[None], axis=0)
        return np.where(decided[0] == INVALID, np.float32(np.nan), rest)
