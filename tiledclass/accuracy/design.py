"""How many random points to check in each class of a map."""

import json

import numpy as np

EXPECTED = 0.8  # user's accuracy, which must be guessed before it is measured
ENOUGH = 50  # points, for a rare class
MOST = 1_000_000


def allocate(areas: np.ndarray, size: int) -> np.ndarray:
    """Up to half is shared equally, so that rare classes are checked too, and the rest goes by area."""
    counts = np.minimum(areas, np.clip(size // (2 * np.count_nonzero(areas)), 2, ENOUGH))
    while (left := min(size, areas.sum()) - counts.sum()) > 0:
        wanted = (areas - counts) / (areas - counts).sum() * left
        more = np.floor(wanted).astype(int)
        more[np.argsort(more - wanted, kind="stable")[: left - more.sum()]] += 1
        counts = np.minimum(areas, counts + more)
    return counts


def size_for(areas: np.ndarray, standard_error: float) -> int:
    """The least that gives the overall accuracy this standard error (Olofsson et al. 2014), with that allocation."""
    shares, size = (
        areas / areas.sum(),
        max(2 * int(np.count_nonzero(areas)), int(EXPECTED * (1 - EXPECTED) / standard_error**2)),
    )
    while size < min(areas.sum(), MOST):
        if (shares**2 / np.maximum(allocate(areas, size), 1)).sum() * EXPECTED * (1 - EXPECTED) <= standard_error**2:
            break
        size += size // 200 + 1
    return size


def map_mark(areas: np.ndarray) -> str:
    """Tells the map that a sample was drawn from."""
    return json.dumps(areas[areas > 0].tolist())
