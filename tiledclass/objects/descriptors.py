"""One row of features for each object, gathered block by block.

An object that touches no seam is finished where it is read. The others leave their sums and runs, which
are joined in the blocks' order.
"""

from collections.abc import Iterable

import numpy as np

from tiledclass.features.runs import find_runs, group_runs
from tiledclass.features.stack import FeatureStack
from tiledclass.jit import kernel
from tiledclass.tiling.tiles import Box

Fragments = dict[str, np.ndarray]  # ids, moments (object, sum or square, plane), runs


def on_seams(segments: np.ndarray) -> np.ndarray:
    """The objects that may go on beyond the block."""
    return np.unique(np.concatenate([segments[0], segments[-1], segments[:, 0], segments[:, -1]]))


def describe_block(stack: FeatureStack, segments: np.ndarray, cube: np.ndarray, block: Box) -> Fragments:
    """`done` and `rows` for the finished objects, and the fragments of the rest."""
    runs = find_runs(segments, block.top, block.left)
    ids, index = np.unique(runs[:, 0], return_inverse=True)
    moments = _moments(np.ascontiguousarray(cube), runs - [0, block.top, block.left, block.left], index, len(ids))
    cut = np.isin(ids, on_seams(segments))
    rest = {"ids": ids[cut], "moments": moments[cut], "runs": runs[cut[index]].astype(np.int32)}
    return rest | {"done": ids[~cut], "rows": _rows(stack, moments[~cut], runs[~cut[index]])}


def gather_table(stack: FeatureStack, sizes: np.ndarray, blocks: Iterable[Fragments]) -> np.ndarray:
    """(object, column), for objects of these sizes."""
    table = np.empty((len(sizes), len(stack.object_columns().names)), np.float32)
    missing = np.r_[0, sizes]
    moments: dict[int, np.ndarray] = {}
    runs: dict[int, list[np.ndarray]] = {}
    for block in blocks:
        table[block["done"] - 1] = block["rows"]
        own = block["runs"][np.argsort(block["runs"][:, 0], kind="stable")].astype(np.int64)
        np.subtract.at(missing, own[:, 0], own[:, 3] - own[:, 2])
        pieces = np.split(own, np.searchsorted(own[:, 0], block["ids"][1:]))
        for item, sums, piece in zip(block["ids"].tolist(), block["moments"], pieces, strict=False):
            moments[item] = moments.get(item, 0) + sums
            runs.setdefault(item, []).append(piece.copy())
        if len(whole := block["ids"][missing[block["ids"]] == 0]):
            joined = np.concatenate([piece for item in whole.tolist() for piece in runs.pop(item)])
            table[whole - 1] = _rows(stack, np.array([moments.pop(item) for item in whole.tolist()]), joined)
    return table


def _rows(stack: FeatureStack, moments: np.ndarray, runs: np.ndarray) -> np.ndarray:
    if not len(moments):
        return np.empty((0, len(stack.object_columns().names)), np.float32)
    grouped = group_runs(runs)
    area = np.add.reduceat(grouped.table[:, 2] - grouped.table[:, 1], grouped.first[:-1])[:, None]
    mean = moments[:, 0] / area
    variance = moments[:, 1] / area - mean**2
    # What is left of a constant by rounding is no deviation.
    values = {"mean": mean, "std": np.sqrt(np.where(variance > 1e-13 * mean**2, variance, 0))}
    columns = [values[statistic][:, plane] for plane, statistic in stack.statistics()]
    return np.column_stack(columns + [shape.compute(grouped) for shape in stack.shapes]).astype(np.float32)


@kernel
def _moments(cube: np.ndarray, runs: np.ndarray, index: np.ndarray, count: int) -> np.ndarray:
    out = np.zeros((count, 2, len(cube)))
    for plane in range(len(cube)):
        for r in range(len(runs)):
            total = squares = 0.0
            for x in range(runs[r, 2], runs[r, 3]):
                value = np.float64(cube[plane, runs[r, 1], x])
                total += value
                squares += value * value
            out[index[r], 0, plane] += total
            out[index[r], 1, plane] += squares
    return out
