"""Which labelled pixels make one plot: those that join by their sides. A point is always a plot of its own."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tiledclass.tiling.tiles import Box

Rims = tuple[np.ndarray, ...]  # a block's first and last rows, then its first and last columns


def block_plots(labelled: np.ndarray, points: np.ndarray, block: Box, width: int) -> tuple[np.ndarray, Rims]:
    """Each pixel's plot within the block, as a number that no other block uses, or -1."""
    pieces, count = ndimage.label(labelled & ~points)
    joined = (
        np.where(pieces > 0, pieces.astype(np.int64) + (block.top * width + block.left << 22), -1).astype(np.int64)
        if count
        else np.full(block.shape, -1)
    )
    rims = tuple(own.copy() for own in (joined[0], joined[-1], joined[:, 0], joined[:, -1]))
    joined[points] = np.arange(1, points.sum() + 1) + count + (block.top * width + block.left << 22)
    return joined, rims


def join_plots(plots: np.ndarray, rims: Mapping[Box, Rims]) -> np.ndarray:
    """These plots' numbers, made one for those that go on across a block's edge."""
    corners, pairs = {(block.top, block.left): own for block, own in rims.items()}, [np.empty((0, 2), np.int64)]
    for block, own in rims.items():
        for side, corner in ((1, (block.bottom, block.left)), (3, (block.top, block.right))):
            if corner in corners:
                pairs.append(np.column_stack([own[side], corners[corner][side - 1]]))
    links = np.concatenate(pairs)
    known, indices = np.unique(np.r_[plots, links[links.min(axis=1) >= 0].ravel()], return_inverse=True)
    first, second = indices[len(plots) :].reshape(-1, 2).T
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(len(known),) * 2)
    return connected_components(graph, directed=False)[1][indices[: len(plots)]]
