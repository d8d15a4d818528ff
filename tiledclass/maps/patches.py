"""Patches of a map: pixels of one class that join by their sides. Blocks find pieces, and a graph joins them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tiledclass.tiling.tiles import Box


def pieces_of(classes: np.ndarray) -> np.ndarray:
    """Numbered from 1, with 0 for no data."""
    from skimage.measure import label

    return label(classes, background=-1, connectivity=1).astype(np.int32)


class Pieces(NamedTuple):
    classes: np.ndarray
    sizes: np.ndarray
    links: np.ndarray  # (2, link) between neighbours, of which one at least is small
    rims: tuple[np.ndarray, ...]  # the pieces along its top, bottom, left and right; -1 for no data

    @classmethod
    def of(cls, classes: np.ndarray, least: int) -> "Pieces":
        pieces = pieces_of(classes) - 1
        own, sizes = np.zeros(pieces.max() + 2, np.int16), np.bincount(pieces.ravel() + 1)[1:]
        own[pieces] = classes
        links = np.empty((2, 0), np.int32)
        if least:
            sides = (pieces[1:], pieces[:-1]), (pieces[:, 1:], pieces[:, :-1])
            links = _distinct(np.hstack([[one[one != other], other[one != other]] for one, other in sides]))
            links = links[:, sizes[links].min(axis=0) < least]
        return cls(
            own[:-1], sizes, links, tuple(rim.copy() for rim in (pieces[0], pieces[-1], pieces[:, 0], pieces[:, -1]))
        )


def _distinct(links: np.ndarray) -> np.ndarray:
    low, high = links.min(axis=0), links.max(axis=0)
    return np.array(
        np.divmod(np.unique((low.astype(np.int64) << 32 | high)[(low >= 0) & (low != high)]), 2**32), np.int32
    )


def _joined(count: int, links: np.ndarray) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    return connected_components(coo_array((np.ones(links.shape[1], bool), tuple(links)), shape=(count, count)), False)[
        1
    ]


class Patches(NamedTuple):
    of_piece: dict[Box, np.ndarray]  # each block's pieces' patches, from 0
    classes: np.ndarray
    sizes: np.ndarray


def find_patches(blocks: Mapping[Box, Pieces], least: int) -> Patches:
    """With those of under `least` pixels merged away, as far as they have a neighbour.

    In each round, every small patch joins its largest neighbour, and the group takes the class of its largest member.
    """
    starts = dict(zip(blocks, np.cumsum([0, *(len(own.sizes) for own in blocks.values())]).tolist(), strict=False))
    corners, links = {(block.top, block.left): block for block in blocks}, []
    for block, own in blocks.items():
        links.append(own.links + starts[block])
        for side, corner in ((1, (block.bottom, block.left)), (3, (block.top, block.right))):
            if other := corners.get(corner):
                pairs = np.array([own.rims[side], blocks[other].rims[side - 1]])
                links.append(_distinct(pairs[:, pairs.min(axis=0) >= 0] + [[starts[block]], [starts[other]]]))
    classes, sizes = (np.concatenate([own[field] for own in blocks.values()]) for field in (0, 1))
    pairs, patches = np.hstack(links), np.arange(len(sizes), dtype=np.int32)
    while True:
        merging = pairs[:, classes[pairs[0]] == classes[pairs[1]]]
        rank = np.argsort(np.argsort(sizes, kind="stable")).astype(np.int32)
        if not merging.size:
            largest = np.full(len(sizes), -1, np.int32)
            for one, neighbour in (pairs, pairs[::-1]):
                np.maximum.at(largest, one, rank[neighbour])
            if not len(small := np.flatnonzero((sizes < least) & (largest >= 0))):
                return Patches({b: patches[starts[b] :][: len(own.sizes)] for b, own in blocks.items()}, classes, sizes)
            merging = np.array([small, np.argsort(rank)[largest[small]]])
        groups = _joined(len(sizes), merging)
        leaders = np.zeros(groups.max() + 1, np.int32)
        np.maximum.at(leaders, groups, rank)
        classes, sizes = classes[np.argsort(rank)[leaders]], np.bincount(groups, sizes).astype(np.int64)
        patches, pairs = groups[patches], _distinct(groups[pairs])
