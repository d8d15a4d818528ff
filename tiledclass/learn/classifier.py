"""What every trained classifier offers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tiledclass.jit import kernel
from tiledclass.learn.scaling import Scaling


class Classifier:
    """Takes planes (feature, pixel) and the pixels to judge. A pixel's result never depends on the others.

    A class's margin is its lead over its strongest rival: positive for a clear winner, negative otherwise.
    """

    scaling: Scaling
    classes: int

    def margins(self, planes: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """(class, pixel)."""
        raise NotImplementedError

    def decide(
        self, planes: np.ndarray, pixels: np.ndarray, barred: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's class and that class's margin. `barred` (class, pixel) marks what may not win."""
        margins = self.margins(planes, pixels)
        winner = (margins if barred is None else np.where(barred, -np.inf, margins)).argmax(axis=0)
        return winner, margins[winner, np.arange(len(pixels))]

    @property
    def support_vectors(self) -> int | None:
        return None

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """JSON and arrays that rebuild it."""
        raise NotImplementedError


@kernel
def leads(scores: np.ndarray) -> np.ndarray:
    """Half of each class's lead over the best of the others."""
    out, second, best = np.empty(scores.shape), np.full(scores.shape[1], -np.inf), np.full(scores.shape[1], -np.inf)
    for c in range(len(scores)):
        own = scores[c]
        for i in range(own.size):
            lower, higher = (own[i], best[i]) if own[i] < best[i] else (best[i], own[i])
            second[i], best[i] = lower if lower > second[i] else second[i], higher
    for c in range(len(scores)):
        own, row = scores[c], out[c]
        for i in range(own.size):
            row[i] = (own[i] - (second[i] if own[i] == best[i] else best[i])) / 2
    return out


def batches(count: int, rows: int) -> Iterator[slice]:
    """Slices of pixels small enough for `rows` float64 values each to stay in the cache."""
    size = max(32, min(8192, 2**19 // rows // 32 * 32))
    return (slice(start, start + size) for start in range(0, count, size))


def arrays_under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
