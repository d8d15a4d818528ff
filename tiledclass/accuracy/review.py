"""Which labels to look at again, where to add more, and what the features were worth."""

import warnings

import numpy as np

from tiledclass.learn.sampling import PATCH, position_hash

SUGGESTIONS = 36
CANDIDATES = 3000
DOUBTFUL = 0.3  # the share of the map, away from borders, that suggestions come from


def label_units(points: np.ndarray) -> np.ndarray:
    """Each pixel's polygon or line, numbered from 0. Points and raster labels go by squares of one class."""
    loose = points["group"] < 0
    keys = [
        points["scene"],
        points["group"],
        points["label"],
        points["y"] // PATCH * loose,
        points["x"] // PATCH * loose,
    ]
    order = np.lexsort(keys)
    units = np.empty(len(points), np.int64)
    units[order] = np.cumsum(np.r_[False, np.diff(np.array(keys)[:, order]).any(axis=0)])
    return units


def contradicted(units: np.ndarray, truth: np.ndarray, mapped: np.ndarray) -> list[tuple[np.ndarray, int, float]]:
    """Units that were mostly mapped otherwise, the worst first: their pixels, commonest error and share wrong."""
    wrong = np.bincount(units, truth != mapped) / np.bincount(units)
    members = np.split(np.argsort(units, kind="stable"), np.cumsum(np.bincount(units))[:-1])
    found = [(members[unit], float(wrong[unit])) for unit in np.flatnonzero(wrong > 0.5)]
    found.sort(key=lambda own: -own[1] * len(own[0]) ** 0.5)
    return [(own, int(np.bincount(mapped[own][mapped[own] != truth[own]]).argmax()), share) for own, share in found]


def suggestions(
    classes: np.ndarray, confidence: np.ndarray, colors: np.ndarray, labelled: np.ndarray, window: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of doubtful spots in previews of the map, its confidence, the scene (3, y, x) and the labels.

    A spot is doubtful if the `window` round it is, and is of one colour in the scene, which a border is not. The
    doubtful spots are grouped by colour, class and place, and the most typical of each group is taken.
    """
    from scipy.cluster.vq import kmeans2
    from scipy.ndimage import maximum_filter, uniform_filter

    valid = (classes >= 0) & ~np.isnan(colors[0])
    free = ~maximum_filter(~valid, window, mode="constant", cval=True) & ~maximum_filter(labelled, 2 * window + 1)
    y, x = np.nonzero(free if free.any() else valid & ~labelled)
    if not len(y):
        return y, x
    chosen = np.argsort(position_hash(0, y, x, 0))[: 10 * CANDIDATES]
    y, x = y[chosen], x[chosen]
    plain = np.nan_to_num(
        (colors - colors[:, y, x].mean(axis=1)[:, None, None]) / (colors[:, y, x].std(axis=1)[:, None, None] + 1e-12)
    )
    means = uniform_filter(plain, (0, window, window))[:, y, x]
    contrast = (uniform_filter(plain**2, (0, window, window))[:, y, x] - means**2).sum(axis=0)
    inside = np.flatnonzero(contrast <= np.quantile(contrast, 0.7))
    sureness = uniform_filter(confidence.astype(np.float32), window)[y, x][inside]
    doubtful = inside[np.argsort(sureness, kind="stable")[: max(int(DOUBTFUL * len(inside)), SUGGESTIONS)]]
    y, x, own = y[doubtful], x[doubtful], classes[y[doubtful], x[doubtful]]
    rows = np.column_stack(
        [means[:, doubtful].T, own[:, None] == np.unique(own)[:20], 2 * np.c_[y, x] / max(classes.shape)]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about an empty group, which only leaves one spot fewer
        centres, groups = kmeans2(rows, rows[np.argsort(position_hash(1, y, x, 0))[:SUGGESTIONS]], 8, minit="matrix")
    order = np.argsort(((rows - centres[groups]) ** 2).sum(axis=1), kind="stable")
    typical = np.sort(order[np.unique(groups[order], return_index=True)[1]])
    return y[typical], x[typical]
