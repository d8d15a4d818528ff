"""Joining pieces across seams, and merging on the region graph in an order that no tiling changes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tiledclass.jit import kernel
from tiledclass.objects.pieces import UNIT, Pieces, distinct_edges
from tiledclass.tiling.tiles import Box, Tiling


@dataclass
class Regions:
    """Numbered by their first pixel."""

    sizes: np.ndarray
    sums: np.ndarray
    edges: np.ndarray

    def merged(self, parent: np.ndarray) -> np.ndarray:
        """Keep the roots, which hold their sets' totals, and give each old region's new number."""
        is_root = parent == np.arange(len(parent))
        numbers = (np.cumsum(is_root, dtype=np.int32) - 1)[_roots(parent)]
        self.sizes, self.sums = self.sizes[is_root], self.sums[is_root]
        self.edges = distinct_edges(numbers[self.edges])
        return numbers


def join(tiling: Tiling, pieces_of: Callable[[Box], Pieces]) -> tuple[Regions, np.ndarray, np.ndarray]:
    """The regions, each piece's region, and where each tile's pieces begin."""
    columns: dict[str, list[np.ndarray]] = {name: [] for name in ("first", "sizes", "sums", "edges", "joins")}
    waiting: dict[tuple[int, int, str], tuple[np.ndarray, np.ndarray]] = {}
    starts = [0]
    for tile in tiling:
        pieces, start = pieces_of(tile), starts[-1]
        pieces["edges"] = pieces["edges"] + np.int32(start)
        for name in ("first", "sizes", "sums", "edges"):
            columns[name].append(pieces[name])
        rims = {
            side: np.where(pieces[side] < 0, -1, pieces[side] + start) for side in ("top", "left", "bottom", "right")
        }
        waiting[tile.bottom, tile.left, "top"] = rims["bottom"], pieces["joins_bottom"]
        waiting[tile.top, tile.right, "left"] = rims["right"], pieces["joins_right"]
        for side in ("top", "left"):
            if seam := waiting.pop((tile.top, tile.left, side), None):
                pairs = np.column_stack([seam[0], rims[side]])
                columns["edges"].append(distinct_edges(pairs))
                columns["joins"].append(distinct_edges(pairs[seam[1]]))
        starts.append(start + len(pieces["first"]))
    order = np.argsort(np.concatenate(columns.pop("first")))
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    sizes, sums = (np.concatenate(columns.pop(name))[order] for name in ("sizes", "sums"))
    regions = Regions(sizes, sums, rank[np.concatenate(columns.pop("edges"))])
    joins = rank[np.concatenate([np.empty((0, 2), np.int32), *columns["joins"]])]
    return regions, regions.merged(_unite(joins, sizes, sums, np.inf, 0))[rank], np.array(starts)


def merge(regions: Regions, distance: float, min_size: int) -> np.ndarray:
    """Merge similar neighbours, the most similar first, and then small regions. Gives each region's object."""
    numbers = np.arange(len(regions.sizes), dtype=np.int32)
    for _ in range(3 if distance else 0):  # merging moves the means, which lets a few more merge
        gaps = _gaps(regions.edges, regions.sizes, regions.sums)
        close = np.flatnonzero(gaps < distance)
        # 16 bits, so that the sort is a radix sort; it is stable, so ties go by position.
        order = close[np.argsort((gaps[close] / distance * 65535).astype(np.uint16), kind="stable")]
        numbers = regions.merged(_unite(regions.edges[order], regions.sizes, regions.sums, distance, 0))[numbers]
    limit = 1
    while limit < min_size:  # the smallest first, so that they can grow into objects of their own
        limit = min(2 * limit, min_size)
        while len(pairs := _nearest(regions.edges, regions.sizes, regions.sums, limit)):
            numbers = regions.merged(_unite(pairs, regions.sizes, regions.sums, 0.0, limit))[numbers]
    return numbers


@kernel
def _root(parent: np.ndarray, item: int) -> int:
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item


@kernel
def _roots(parent: np.ndarray) -> np.ndarray:
    for item in range(parent.size):  # a parent always comes before its child
        parent[item] = parent[parent[item]]
    return parent


@kernel
def _gap(a: int, b: int, sizes: np.ndarray, sums: np.ndarray) -> float:
    squared, first, second = 0.0, 1 / sizes[a], 1 / sizes[b]
    for c in range(sums.shape[1]):
        squared += (sums[a, c] * first - sums[b, c] * second) ** 2
    return np.sqrt(squared) / UNIT


@kernel
def _gaps(edges: np.ndarray, sizes: np.ndarray, sums: np.ndarray) -> np.ndarray:
    out = np.empty(len(edges), np.float32)
    for e in range(len(edges)):
        out[e] = _gap(edges[e, 0], edges[e, 1], sizes, sums)
    return out


@kernel
def _unite(pairs: np.ndarray, sizes: np.ndarray, sums: np.ndarray, distance: float, limit: int) -> np.ndarray:
    """Unite each pair in turn if it is still closer than `distance`, or its first still smaller than `limit`."""
    parent = np.arange(sizes.size).astype(np.int32)
    for p in range(len(pairs)):
        a, b = _root(parent, pairs[p, 0]), _root(parent, pairs[p, 1])
        if a != b and (sizes[a] < limit or _gap(a, b, sizes, sums) < distance):
            a, b = min(a, b), max(a, b)
            parent[b] = a
            sizes[a] += sizes[b]
            for c in range(sums.shape[1]):
                sums[a, c] += sums[b, c]
    return parent


@kernel
def _nearest(edges: np.ndarray, sizes: np.ndarray, sums: np.ndarray, limit: int) -> np.ndarray:
    """Each region smaller than `limit`, with its most similar neighbour."""
    best, partner = np.full(sizes.size, np.inf), np.full(sizes.size, -1, np.int32)
    for e in range(len(edges)):
        a, b = edges[e, 0], edges[e, 1]
        if min(sizes[a], sizes[b]) < limit:
            gap = _gap(a, b, sizes, sums)
            for own, other in ((a, b), (b, a)):
                if sizes[own] < limit and gap < best[own]:
                    best[own], partner[own] = gap, other
    small = np.flatnonzero(partner >= 0)
    pairs = np.empty((small.size, 2), np.int32)
    for p in range(small.size):
        pairs[p, 0], pairs[p, 1] = small[p], partner[small[p]]
    return pairs
