"""From the classifier's votes to a class and a confidence for each pixel, with or without smoothing."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from tiledclass.features.base import trim
from tiledclass.features.filters import correlate
from tiledclass.spec import Spec, Window

CERTAIN = 10_000  # votes are int16, so that stored and fresh ones are the same
INVALID = -1


def confidence(margins: np.ndarray) -> np.ndarray:
    """A logistic curve: one half at a tie, 0.88 on an SVM's margin. It ranks pixels, and is no probability."""
    values = np.clip(margins, -20, 20)
    values[np.isnan(values)] = 0
    np.exp(np.multiply(values, -2, out=values), out=values)
    values += 1
    return np.rint(np.divide(CERTAIN, values, out=values), out=values)


class Smoothing(Spec):
    """Smoothing of the map. A bare word stands for `kind`."""

    kind: Literal["none", "majority", "scores", "edges"] = "none"
    """`majority` takes the commonest class in a window; `scores` blurs each class's score before the vote;
    `edges` blurs the scores only among pixels of like colour, which keeps borders and thin lines."""
    window: Window = 5
    """Odd width of `majority`, in pixels."""
    sigma: Annotated[float, Field(ge=0.3, le=42)] = 2.0
    """Standard deviation of `scores`, in pixels."""

    @classmethod
    def shorthand(cls, value: Any) -> Any:
        return {"kind": value or "none"} if isinstance(value, str) or value is False else value

    def plain(self) -> dict[str, Any]:
        used = {"kind", {"majority": "window", "scores": "sigma"}.get(self.kind)}
        return {key: value for key, value in super().plain().items() if key in used}

    @property
    def halo(self) -> int:
        """Of `apply`, which `edges` does not use."""
        return {"none": 0, "edges": 0, "majority": self.window // 2, "scores": math.ceil(3 * self.sigma)}[self.kind]

    def apply(self, votes: np.ndarray) -> np.ndarray:
        """(class, confidence) planes, from votes with `halo` to spare: those two, or each class's score."""
        if self.kind == "none":
            return votes
        valid = votes[0] != INVALID
        own = trim(votes[0], self.halo)
        weights = np.ones(self.window)
        if self.kind == "scores":
            weights = np.exp(-0.5 * (np.arange(-self.halo, self.halo + 1) / self.sigma) ** 2)

        def spread(plane: np.ndarray) -> np.ndarray:
            return correlate(plane.astype(np.float32), weights, weights)

        winner, support = np.zeros(own.shape, np.int16), np.zeros(own.shape, np.float32)
        best = support - 1
        for index in range(len(votes)) if self.kind == "scores" else np.unique(votes[0][valid]):
            if self.kind == "scores":
                tally = backing = spread(np.maximum(votes[index], 0))
            else:  # half a vote more settles a tie for the pixel's own class
                tally = spread(votes[0] == index) + np.float32(0.5) * (own == index)
                backing = spread(np.where(votes[0] == index, votes[1], 0))
            ahead = tally > best
            for plane, value in ((winner, index), (best, tally), (support, backing)):
                np.copyto(plane, value, where=ahead, casting="unsafe")
        result = np.stack([winner, np.rint(support / np.maximum(spread(valid), 1e-9)).astype(np.int16)])
        result[:, own == INVALID] = INVALID
        return result
