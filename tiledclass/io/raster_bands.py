"""Bands of one file, read with their validity and on the scene's grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags

from tiledclass.errors import InputError
from tiledclass.io.gdal import Raster
from tiledclass.io.grid import Grid, Pair
from tiledclass.tiling.tiles import Box

HUGE = 1e30  # no measurement is this large, but undeclared nodata often is
LATTICE = 16  # positions on another grid are exact this far apart, and interpolated between
MOST_PIXELS = 2**23  # read from another grid at once


def alpha_band(dataset: Any, raster: Raster) -> int | None:
    """GDAL marks the last of four 8-bit bands as alpha by default, though it is often NIR. So look at it."""
    if ColorInterp.alpha not in dataset.colorinterp or dataset.count == 1:
        return None
    index = dataset.colorinterp.index(ColorInterp.alpha) + 1
    rows = np.unique(np.linspace(0, dataset.height - 1, 9).astype(int)).tolist()
    values = np.concatenate([raster.read([index], Box(y, 0, y + 1, dataset.width)).ravel() for y in rows])
    seen = values[values != 0]
    tops = (100, *(2**bits - 1 for bits in range(1, 33)))  # opaque is a percentage, or the most that the bits hold
    opaque = not seen.size or (seen.max().item() in tops and np.mean(seen == seen.max()) > 0.6)
    return index if opaque else None


def has_mask_band(dataset: Any) -> bool:
    flags = dataset.mask_flag_enums[0]
    return MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags


def pixel_offset(own: Grid, target: Grid) -> tuple[int, int] | None:
    """The (row, column) in `own` of the target's first pixel, if the grids' pixels coincide."""
    if target.whole and (offset := pixel_offset(own, target.whole)):
        return offset[0] + target.corner[0], offset[1] + target.corner[1]
    same_shape = (own.height, own.width) == (target.height, target.width)
    if not (own.located and target.located):
        return (0, 0) if same_shape else None
    if not (own.affine or target.affine) and (own.gcps, own.rpcs) == (target.gcps, target.rpcs):
        return 0, 0
    tolerance = 0.01 if own.affine and target.affine else 0.3  # sensor models invert only so well
    columns, rows = (np.array([0.0, target.width, 0, target.width]), np.array([0.0, 0, target.height, target.height]))
    x, y = own.to_pixels(*target.to_world(columns, rows), target.world_crs)
    shift = np.rint([y[0], x[0]])
    if np.isfinite(shift).all() and np.allclose([y - rows, x - columns], shift[:, None], rtol=0, atol=tolerance):
        return int(shift[0]), int(shift[1])
    return None


@dataclass(frozen=True)
class RasterBands:
    raster: Raster
    grid: Grid
    indexes: tuple[int, ...]
    nodata: tuple[float | None, ...]
    alpha: int | None
    masked: bool  # by a mask band
    target: Grid
    offset: tuple[int, int] | None  # None: resample
    smooth: bool = False  # bilinear, else nearest neighbour
    dtype: str = ""
    origin: tuple[int, int] = (0, 0)  # of the scene within the target, when it is cropped
    together: tuple[int, ...] = ()  # bands that must all be nodata for a pixel to be missing; else any one will do

    def plain(self) -> list[object]:
        """How its pixels are read and placed."""
        return [self.grid, self.indexes, str(self.nodata), self.alpha, self.masked, self.offset, self.origin]

    def read(self, box: Box, dtype: type = np.float32) -> np.ndarray:
        """Values (band, y, x) of a box of the target grid. Each band is NaN where it is invalid or absent."""
        box = box.moved(*self.origin)
        return self._resample(box, dtype) if self.offset is None else self._read(box.moved(*self.offset), dtype)

    def _read(self, box: Box, dtype: type) -> np.ndarray:
        out: np.ndarray = np.full((len(self.indexes), *box.shape), np.nan, dtype)
        inside = box & self.grid.extent
        if not inside.size:
            return out
        valid: Any = True
        if self.alpha:
            valid = self.raster.read([self.alpha], inside)[0] != 0
        if self.masked:
            valid &= self.raster.read([1], inside, masks=True)[0] != 0
        if self.together and self.nodata[0] is not None:
            valid &= np.logical_or.reduce(
                [self.raster.read([index], inside)[0] != self.nodata[0] for index in self.together]
            )
        for band, nodata, plane in zip(self.raster.read(list(self.indexes), inside), self.nodata, out, strict=True):
            good = valid & (np.abs(band) < HUGE) if band.dtype.kind == "f" else valid
            if nodata is not None and abs(nodata) < HUGE and not self.together:
                good = good & (band != nodata)
            np.copyto(plane[inside.within(box)], band, where=good, casting="unsafe")
        return out

    def _positions(self, box: Box) -> Pair:
        """Own (column, row) of each target pixel's centre. The lattice is the scene's, so no box changes them."""
        y, x = np.arange(box.top, box.bottom), np.arange(box.left, box.right)
        knots = [np.arange(axis[0] // LATTICE, axis[-1] // LATTICE + 2) for axis in (x, y)]
        columns, rows = np.meshgrid(knots[0] * LATTICE + 0.5, knots[1] * LATTICE + 0.5)
        if self.grid.located:
            found = self.grid.to_pixels(*self.target.to_world(columns.ravel(), rows.ravel()), self.target.world_crs)
        else:
            found = (columns * self.grid.width / self.target.width, rows * self.grid.height / self.target.height)
        i, j = y // LATTICE - knots[1][0], x // LATTICE - knots[0][0]
        down, across = (y % LATTICE / LATTICE)[:, None], x % LATTICE / LATTICE
        positions = []
        for values in found:
            values = np.nan_to_num(values.reshape(rows.shape), nan=-1e9, posinf=-1e9, neginf=-1e9)
            values = values[i] + (values[i + 1] - values[i]) * down
            positions.append(values[:, j] + (values[:, j + 1] - values[:, j]) * across)
        return positions[0], positions[1]

    def _resample(self, box: Box, dtype: type) -> np.ndarray:
        out: np.ndarray = np.full((len(self.indexes), *box.shape), np.nan, dtype)
        x, y = self._positions(box)
        inside = (x >= 0) & (x < self.grid.width) & (y >= 0) & (y < self.grid.height)
        if not inside.any():
            return out
        x, y = x[inside], y[inside]
        source = Box(int(y.min()), int(x.min()), int(y.max()) + 1, int(x.max()) + 1).padded(1)
        if source.size > MOST_PIXELS:  # a much finer raster: halve the longer side
            axis = int(box.shape[1] > box.shape[0])
            cut = box.window[axis][0] + box.shape[axis] // 2
            halves = [(box.top, box.left, cut, box.right), (cut, box.left, box.bottom, box.right)]
            if axis:
                halves = [(box.top, box.left, box.bottom, cut), (box.top, cut, box.bottom, box.right)]
            return np.concatenate([self._resample(Box(*half), dtype) for half in halves], axis=axis + 1)
        values = self._read(source, dtype)
        nearest = values[:, y.astype(int) - source.top, x.astype(int) - source.left]
        if self.smooth:
            (i, down), (j, across) = np.divmod(y - 0.5, 1), np.divmod(x - 0.5, 1)
            i, j = i.astype(int) - source.top, j.astype(int) - source.left
            upper = values[:, i, j] * (1 - across) + values[:, i, j + 1] * across
            lower = values[:, i + 1, j] * (1 - across) + values[:, i + 1, j + 1] * across
            blended = upper * (1 - down) + lower * down
            nearest = np.where(np.isnan(blended), nearest, blended)
        out[:, inside] = nearest
        return out


def placed_offset(path: str, own: Grid, target: Grid, stretch: bool = False) -> tuple[int, int] | None:
    """`pixel_offset`, refusing grids that nothing relates. With `stretch`, bare images of like shape do relate."""
    offset = pixel_offset(own, target)
    if offset is not None or (own.located and target.located):
        return offset
    alike = abs(own.width * target.height / (own.height * target.width) - 1) < 0.01
    if stretch and alike and not own.located and not target.located:
        return None
    raise InputError(
        f"{path} is {own.width} x {own.height} pixels but the scene is {target.width} x {target.height}, and without "
        "georeferencing on both they cannot be aligned. Give them the same size, or georeference them."
    )
