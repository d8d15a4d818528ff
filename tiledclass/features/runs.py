"""Objects as horizontal runs of pixels: their memory follows the outline and not the area."""

from typing import NamedTuple

import numpy as np


class Runs(NamedTuple):
    ids: np.ndarray  # the objects, ascending
    first: np.ndarray  # where each object's rows begin in `table`, and then the table's length
    table: np.ndarray  # (y, x start, x stop), by object and then position


def find_runs(segments: np.ndarray, top: int = 0, left: int = 0) -> np.ndarray:
    """Rows of (id, y, x start, x stop) for all ids but 0."""
    begins = np.ones(segments.shape, bool)
    begins[:, 1:] = segments[:, 1:] != segments[:, :-1]
    starts = np.flatnonzero(begins)
    y, x = np.divmod(starts, segments.shape[1])
    length = np.diff(starts, append=segments.size)
    rows = np.column_stack([segments[y, x].astype(np.int64), y + top, x + left, x + left + length])
    return rows[rows[:, 0] != 0]


def group_runs(rows: np.ndarray) -> Runs:
    """Sort rows of (id, y, x start, x stop) by object, and join runs that a seam has cut."""
    rows = rows[np.lexsort((rows[:, 2], rows[:, 1], rows[:, 0]))]
    begins = np.ones(len(rows), bool)
    begins[1:] = (rows[1:, :2] != rows[:-1, :2]).any(axis=1) | (rows[1:, 2] != rows[:-1, 3])
    joined = rows[begins]
    joined[:, 3] = rows[np.roll(begins, -1), 3]
    ids, first = np.unique(joined[:, 0], return_index=True)
    return Runs(ids, np.append(first, len(joined)), np.ascontiguousarray(joined[:, 1:]))
