"""What passes from layer to layer. Cells are counted from the scene's corner, so no tile moves them."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from tiledclass.features.pretrained.convolution import convolve, in_panels, take_maxima
from tiledclass.tiling.tiles import Box


@dataclass(frozen=True, eq=False)
class Layer:
    weights: np.ndarray  # (output, input, y, x)
    bias: np.ndarray

    @cached_property
    def panels(self) -> np.ndarray:
        return in_panels(self.weights)


@dataclass(frozen=True, eq=False)
class Cells:
    values: np.ndarray  # (y, x, channel)
    valid: np.ndarray
    box: Box

    def cut(self, box: Box) -> "Cells":
        """A copy of a part."""
        return Cells(self.values[box.within(self.box)].copy(), self.valid[box.within(self.box)].copy(), box)

    def convolved(
        self, layer: Layer, width: int, stride: int = 1, relu: bool = True, onto: "Cells | None" = None
    ) -> "Cells":
        """Added to the values of `onto`, which is the shortcut of a residual block."""
        box, valid, windows = self._windows(width, stride)
        out = onto.cut(box).values if onto else np.zeros((*box.shape, len(layer.bias)), np.float32)
        floor, flat = np.float32(0 if relu else -np.inf), out.reshape(box.size, -1)
        convolve(self.values, self.valid, windows, width, layer.panels, layer.bias, floor, flat)
        return Cells(out, valid, box)

    def pooled(self) -> "Cells":
        """The maxima of 3 x 3 windows at every second cell. Values are never negative here."""
        box, valid, windows = self._windows(3, 2)
        out = np.zeros((*box.shape, self.values.shape[2]), np.float32)
        take_maxima(self.values, self.valid, windows, 3, out.reshape(box.size, -1))
        return Cells(out, valid, box)

    def _windows(self, width: int, stride: int) -> tuple[Box, np.ndarray, np.ndarray]:
        """The cells whose whole window is here, which of them are valid, and the windows of those.

        A coarser cell is valid if any of its window is, so that every valid pixel has valid cells on all sides.
        """
        box = self.box.padded(-(width // 2)).thinned(stride)
        (height, breadth), corner = box.shape, box.scaled(stride).padded(width // 2).within(self.box)
        top, left = corner[0].start, corner[1].start
        shifts = range(width) if stride > 1 else [width // 2]
        rows = reduce(np.logical_or, (self.valid[top + i :: stride][:height] for i in shifts))
        valid = np.ascontiguousarray(reduce(np.logical_or, (rows[:, left + i :: stride][:, :breadth] for i in shifts)))
        y, x = np.nonzero(valid)
        return box, valid, np.column_stack([top + stride * y, left + stride * x, y * breadth + x])
