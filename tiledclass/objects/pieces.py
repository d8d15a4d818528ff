"""A tile's connected pieces, and all that the scene's region graph needs to know of them."""

import numpy as np

from tiledclass.features.base import trim
from tiledclass.jit import kernel
from tiledclass.objects.links import find_links, halo_of
from tiledclass.objects.settings import Segmentation
from tiledclass.tiling.tiles import Box

UNIT = 1024  # colours are summed as whole multiples of 1 / UNIT, which no order of adding changes
Pieces = dict[str, np.ndarray]


def cut_tile(colors: np.ndarray, tile: Box, scene_width: int, settings: Segmentation) -> tuple[np.ndarray, Pieces]:
    """Each pixel's piece, from 1 with 0 for invalid; and the summary, which numbers pieces from 0."""
    links = find_links(colors, settings)
    own = np.ascontiguousarray(trim(colors, halo_of(settings)))
    labels, first, sizes, sums = _label(own, links.right, links.down)
    y, x = np.divmod(first, tile.shape[1])
    index = labels - 1
    pairs = [(index[:, :-1], index[:, 1:]), (index[:-1], index[1:])]
    summary = {
        "first": (y + tile.top) * scene_width + x + tile.left,
        "sizes": sizes,
        "sums": sums,
        "edges": distinct_edges(np.concatenate([np.column_stack([a[a != b], b[a != b]]) for a, b in pairs])),
        "top": index[0],
        "left": index[:, 0],
        "bottom": index[-1],
        "right": index[:, -1],
        "joins_bottom": links.down[-1],
        "joins_right": links.right[:, -1],
    }
    return labels, {name: np.ascontiguousarray(array) for name, array in summary.items()}


def distinct_edges(edges: np.ndarray) -> np.ndarray:
    """Sorted pairs (lower, higher), without loops, repeats, or the index -1."""
    low, high = np.minimum(edges[:, 0], edges[:, 1]), np.maximum(edges[:, 0], edges[:, 1])
    kept = (low >= 0) & (low != high)
    keys = low[kept].astype(np.int64) << 32
    keys |= high[kept]
    keys.sort()
    keys = keys[np.r_[True, keys[1:] != keys[:-1]][: len(keys)]]
    return np.column_stack([(keys >> 32).astype(np.int32), keys.astype(np.int32)])


@kernel
def _root(parent: np.ndarray, item: int) -> int:
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item


@kernel
def _label(colors: np.ndarray, right: np.ndarray, down: np.ndarray) -> tuple[np.ndarray, ...]:
    height, width = right.shape
    parent = np.arange(height * width)
    for y in range(height):
        for x in range(width):
            for linked, step in ((right[y, x] and x + 1 < width, 1), (down[y, x] and y + 1 < height, width)):
                if linked:
                    a, b = _root(parent, y * width + x), _root(parent, y * width + x + step)
                    parent[max(a, b)] = min(a, b)
    values = colors.reshape(len(colors), -1)
    first = np.flatnonzero((parent == np.arange(parent.size)) & ~np.isnan(values[0]))
    labels = np.zeros(parent.size, np.int32)
    labels[first] = np.arange(1, first.size + 1)
    sizes, sums = np.zeros(first.size, np.int64), np.zeros((first.size, len(colors)), np.int64)
    for pixel in range(parent.size):
        labels[pixel] = piece = labels[_root(parent, pixel)]
        if piece:
            sizes[piece - 1] += 1
            for c in range(len(colors)):
                sums[piece - 1, c] += np.int64(np.rint(values[c, pixel] * UNIT))
    return labels.reshape(height, width), first, sizes, sums
