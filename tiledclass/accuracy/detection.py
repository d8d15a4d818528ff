"""How many footprints an object map finds, and how many of its objects are false."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledclass.io.labels.legend import MapClass


@dataclass(frozen=True)
class Detection:
    code: int
    name: str
    reference: int
    found: int
    mapped: int
    false: int


def detection(legend: Sequence[MapClass], rows: np.ndarray) -> list[Detection] | None:
    """Per-object figures from rows of (footprint or -1, reference class, object or 0, mapped class, pixels).

    A footprint is found if half of it is mapped as its class. An object is false if most of its labelled
    pixels belong to other classes.
    """
    footprint, reference, item, mapped, pixels = rows[rows[:, 2] > 0].T
    figures = []
    for index in np.unique(reference[footprint >= 0]):
        shares = []
        for chosen, owner in (((reference == index) & (footprint >= 0), footprint), (mapped == index, item)):
            inverse = np.unique(owner[chosen], return_inverse=True)[1]
            shares.append(
                np.bincount(inverse, (pixels * (reference == mapped))[chosen]) / np.bincount(inverse, pixels[chosen])
            )
        counts = (len(shares[0]), (shares[0] >= 0.5).sum(), len(shares[1]), (shares[1] < 0.5).sum())
        figures.append(Detection(legend[index].code, legend[index].name, *map(int, counts)))
    return figures or None
