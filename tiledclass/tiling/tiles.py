"""Tile and halo arithmetic: plain values, no IO."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, order=True)
class Box:
    """A rectangle of pixels, which may reach beyond the scene."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def window(self) -> tuple[tuple[int, int], tuple[int, int]]:
        return (self.top, self.bottom), (self.left, self.right)

    def padded(self, halo: int) -> "Box":
        return Box(self.top - halo, self.left - halo, self.bottom + halo, self.right + halo)

    def moved(self, rows: int, columns: int) -> "Box":
        return Box(self.top + rows, self.left + columns, self.bottom + rows, self.right + columns)

    def __and__(self, other: "Box") -> "Box":
        top, left = max(self.top, other.top), max(self.left, other.left)
        return Box(top, left, min(self.bottom, other.bottom), min(self.right, other.right))

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """Where this box lies in an array that covers `outer`."""
        rows = slice(self.top - outer.top, self.bottom - outer.top)
        return rows, slice(self.left - outer.left, self.right - outer.left)

    def lattice(self, stride: int) -> tuple[slice, slice]:
        """The box's share of every `stride`th row and column of the scene."""
        return slice(-self.top % stride, None, stride), slice(-self.left % stride, None, stride)

    def thinned(self, stride: int) -> "Box":
        """Where that share lies in the lattice."""
        return Box(*(-(-edge // stride) for edge in (self.top, self.left, self.bottom, self.right)))

    def squares(self, size: int) -> "Box":
        """The squares of this size that it touches, counted from the scene's corner."""
        return Box(self.top // size, self.left // size, -(-self.bottom // size), -(-self.right // size))

    def scaled(self, size: int) -> "Box":
        """The pixels of a box of such squares."""
        return Box(self.top * size, self.left * size, self.bottom * size, self.right * size)

    def __str__(self) -> str:
        return f"rows {self.top}-{self.bottom - 1}, columns {self.left}-{self.right - 1}"


@dataclass(frozen=True)
class Tiling:
    height: int
    width: int
    size: int

    @property
    def extent(self) -> Box:
        return Box(0, 0, self.height, self.width)

    def __len__(self) -> int:
        return -(-self.height // self.size) * -(-self.width // self.size)

    def __iter__(self) -> Iterator[Box]:
        return self.covering(self.extent)

    def __contains__(self, box: object) -> bool:
        return isinstance(box, Box) and min(box.top, box.left) >= 0 and box == self.tile(*self.index(box))

    def tile(self, row: int, column: int) -> Box:
        top, left = row * self.size, column * self.size
        return Box(top, left, top + self.size, left + self.size) & self.extent

    def index(self, tile: Box) -> tuple[int, int]:
        return tile.top // self.size, tile.left // self.size

    def covering(self, box: Box) -> Iterator[Box]:
        box &= self.extent
        for row in range(box.top // self.size, -(-box.bottom // self.size)) if box.size else ():
            for column in range(box.left // self.size, -(-box.right // self.size)):
                yield self.tile(row, column)

    def assemble(self, box: Box, read: Callable[[Box], np.ndarray | None], out: np.ndarray) -> np.ndarray:
        """Fill `out` (..., y, x), which covers `box`, from whole tiles. None leaves a tile's part as it is."""
        for tile in self.covering(box):
            if (data := read(tile)) is not None:
                out[..., *(tile & box).within(box)] = data[..., *(tile & box).within(tile)]
        return out

    def holding(self, y: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        """Indices of pixels, grouped by their tile."""
        tiles = y.astype(np.int64) // self.size * self.width + x // self.size
        order = np.argsort(tiles, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1) if len(order) else []


def bounding(y: np.ndarray, x: np.ndarray) -> Box:
    return Box(int(y.min()), int(x.min()), int(y.max()) + 1, int(x.max()) + 1)
