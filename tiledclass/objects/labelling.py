"""Giving objects the class of the labels that overlap them."""

import numpy as np

COVER = 0.1  # an object needs this share of its pixels labelled,
ENOUGH = 20  # or this many
CELL = 32  # a large object is a sample in each square of this side where it is labelled, and so weighs more


def overlap_keys(rows: np.ndarray) -> np.ndarray:
    """Equal for points of one object, class and cell."""
    cells = np.unique(rows["y"].astype(np.int64) // CELL << 32 | rows["x"] // CELL, return_inverse=True)[1]
    pairs = np.unique(rows["object"].astype(np.int64) << 16 | rows["label"], return_inverse=True)[1]
    return pairs << 32 | cells


def label_objects(
    overlaps: np.ndarray, counts: np.ndarray, sizes: np.ndarray, purity: float
) -> tuple[np.ndarray, dict[str, int]]:
    """Which rows of `overlaps` to train on, and a tally of objects.

    `overlaps` has one point for each object, class and cell, which share `counts` pixels. `sizes` are by object.
    """
    objects, labels = overlaps["object"], overlaps["label"]
    pairs = np.unique(objects.astype(np.int64) << 16 | labels, return_inverse=True)[1]
    shared = np.bincount(pairs, counts)[pairs]
    pure = shared >= purity * np.bincount(objects, counts)[objects]
    used = pure & (shared >= np.minimum(COVER * sizes[objects - 1], ENOUGH))
    # Points and thin lines cover little of any object: there, touching is all that can be asked.
    touching, covering = (np.bincount(labels[rows], counts[rows], labels.max() + 1) for rows in (pure, used))
    used |= pure & (covering < touching / 2)[labels]
    labelled, unmixed, taken = (len(np.unique(objects[rows])) for rows in (slice(None), pure, used))
    # A small object that straddles two cells is still one sample.
    order = np.lexsort((overlaps["key"], -counts, pairs))
    further = np.zeros(len(pairs), bool)
    further[order[1:]] = np.diff(pairs[order]) == 0
    tally = {"used": taken, "mixed": labelled - unmixed, "barely labelled": unmixed - taken}
    return used & (~further | (counts >= CELL**2 / 10)), tally
