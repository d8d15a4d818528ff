"""Giving objects the class of the labels that overlap them."""

import numpy as np

COVER = 0.25  # an object needs this share of its pixels labelled,
ENOUGH = 50  # or this many


def label_objects(
    overlaps: np.ndarray, counts: np.ndarray, sizes: np.ndarray, purity: float
) -> tuple[np.ndarray, dict[str, int]]:
    """Which rows of `overlaps` to train on, and a tally.

    `overlaps` has one point for each object and class, which share `counts` pixels. `sizes` are by object.
    """
    objects, labels = overlaps["object"], overlaps["label"]
    labelled = np.bincount(objects, counts)[objects]
    pure = counts >= purity * labelled
    used = pure & (counts >= np.minimum(COVER * sizes[objects - 1], ENOUGH))
    # Points and thin lines cover little of any object: there, touching is all that can be asked.
    touching, covering = (np.bincount(labels[rows], counts[rows], labels.max() + 1) for rows in (pure, used))
    used |= pure & (covering < touching / 2)[labels]
    tally = {
        "used": used.sum(),
        "mixed": len(np.unique(objects)) - pure.sum(),
        "barely labelled": (pure & ~used).sum(),
    }
    return used, {name: int(count) for name, count in tally.items()}
