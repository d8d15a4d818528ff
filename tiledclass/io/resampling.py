"""Values of one grid at the pixel centres of another."""

import numpy as np

from tiledclass.io.grid import Grid
from tiledclass.jit import kernel
from tiledclass.tiling.tiles import Box

LATTICE = 16  # positions on another grid are exact this far apart, and interpolated between


def positions(own: Grid, target: Grid, box: Box) -> np.ndarray:
    """Own (column, row) of each target pixel's centre. The lattice is the scene's, so no box changes them."""
    first, last = box.squares(LATTICE), box.squares(LATTICE).moved(1, 1)
    columns, rows = np.meshgrid(
        np.arange(first.left, last.right) * LATTICE + 0.5, np.arange(first.top, last.bottom) * LATTICE + 0.5
    )
    if own.located:
        found = own.to_pixels(*target.to_world(columns.ravel(), rows.ravel()), target.world_crs)
    else:
        found = (columns * own.width / target.width, rows * own.height / target.height)
    knots = np.nan_to_num(np.reshape(found, (2, *rows.shape)), nan=-1e9, posinf=-1e9, neginf=-1e9)
    return _between_knots(knots, box.top % LATTICE, box.left % LATTICE, *box.shape)


@kernel
def _between_knots(knots: np.ndarray, top: int, left: int, height: int, width: int) -> np.ndarray:
    out, row = np.empty((2, height, width)), np.empty(knots.shape[2])
    for axis in range(2):
        for y in range(height):
            i, down = (y + top) // LATTICE, (y + top) % LATTICE / LATTICE
            for j in range(row.size):
                row[j] = knots[axis, i, j] + (knots[axis, i + 1, j] - knots[axis, i, j]) * down
            for x in range(width):
                j = (x + left) // LATTICE
                out[axis, y, x] = row[j] + (row[j + 1] - row[j]) * ((x + left) % LATTICE / LATTICE)
    return out


def source_box(places: np.ndarray, own: Grid) -> Box:
    """The pixels that `sample` needs. It is empty if no position lies on the grid."""
    left, right, top, bottom = (int(edge) for axis in places for edge in (np.floor(axis.min()), np.floor(axis.max())))
    if min(left, top) < 0 or right >= own.width or bottom >= own.height:
        x, y = places[:, (places[0] >= 0) & (places[0] < own.width) & (places[1] >= 0) & (places[1] < own.height)]
        if not x.size:
            return Box(0, 0, 0, 0)
        left, right, top, bottom = int(x.min()), int(x.max()), int(y.min()), int(y.max())
    return Box(top, left, bottom + 1, right + 1).padded(1)


def sample(values: np.ndarray, source: Box, places: np.ndarray, smooth: bool) -> np.ndarray:
    """`values` (band, y, x) cover `source`. Bilinear if `smooth`, and nearest neighbour beside a missing value."""
    out = np.empty((len(values), *places.shape[1:]), values.dtype)
    for plane, own in zip(values, out, strict=True):
        _sample(plane, source.top, source.left, np.ascontiguousarray(places), smooth, own)
    return out


@kernel
def _sample(plane: np.ndarray, top: int, left: int, places: np.ndarray, smooth: bool, out: np.ndarray) -> None:
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            x, y = places[0, row, column], places[1, row, column]
            if not (left + 1 <= x < left + plane.shape[1] - 1 and top + 1 <= y < top + plane.shape[0] - 1):
                out[row, column] = np.nan
                continue
            blended = np.nan
            if smooth:
                above, before = np.floor(y - 0.5), np.floor(x - 0.5)
                down, across = y - 0.5 - above, x - 0.5 - before
                i, j = np.uintp(above - top), np.uintp(before - left)
                below, after = i + np.uintp(1), j + np.uintp(1)
                upper = plane[i, j] * (1 - across) + plane[i, after] * across
                lower = plane[below, j] * (1 - across) + plane[below, after] * across
                blended = upper * (1 - down) + lower * down
            out[row, column] = blended if blended == blended else plane[int(y) - top, int(x) - left]


def means(plane: np.ndarray, source: Box, places: np.ndarray) -> np.ndarray:
    """The other way round: for each pixel of `source`, the mean of the valid values whose positions lie in it."""
    sums = np.zeros((2, *source.shape))
    _add_up(np.ascontiguousarray(plane), source.top, source.left, np.ascontiguousarray(places), sums)
    with np.errstate(invalid="ignore"):
        return (sums[0] / sums[1]).astype(plane.dtype)


@kernel
def _add_up(plane: np.ndarray, top: int, left: int, places: np.ndarray, sums: np.ndarray) -> None:
    for row in range(plane.shape[0]):
        for column in range(plane.shape[1]):
            x, y, value = places[0, row, column], places[1, row, column], plane[row, column]
            if value == value and left <= x < left + sums.shape[2] and top <= y < top + sums.shape[1]:
                i, j = int(np.floor(y)) - top, int(np.floor(x)) - left
                sums[0, i, j] += value
                sums[1, i, j] += 1
