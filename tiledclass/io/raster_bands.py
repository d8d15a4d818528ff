"""Bands of one file, read with their validity and on the scene's grid."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags

from tiledclass.errors import InputError
from tiledclass.io.decoded import Decoded
from tiledclass.io.gdal import Raster, member_of
from tiledclass.io.grid import Grid
from tiledclass.io.resampling import positions, sample, source_box
from tiledclass.tiling.tiles import Box

HUGE = 1e30  # no measurement is this large, but undeclared nodata often is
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


class Part(NamedTuple):
    """One file of a mosaic."""

    bands: "RasterBands"  # all of them, on the mosaic's grid
    box: Box  # where it lies there
    conversions: tuple[tuple[float, float], ...]  # each band's gain and offset to the units of the first part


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
    parts: tuple[Part, ...] = ()  # of a mosaic; `raster` is then the first, and `grid` covers all

    @property
    def rasters(self) -> list[Raster]:
        return [part.bands.raster for part in self.parts] or [self.raster]

    def band(self, index: int, dtype: str) -> "RasterBands":
        return replace(self, indexes=(index,), nodata=(self.nodata[self.indexes.index(index)],), dtype=dtype)

    def plain(self) -> list[object]:
        """How its pixels are read and placed."""
        return [
            self.grid,
            self.indexes,
            str(self.nodata),
            self.alpha,
            self.masked,
            self.offset,
            self.origin,
            *self.sources,
        ]

    @property
    def sources(self) -> list[object]:
        """What the digests of its files do not tell: members of archives, versions on servers, and how parts lie."""
        members = [found[1] for raster in self.rasters if (found := member_of(raster.path))]
        members += [str(version) for raster in self.rasters for version in raster.remote_version]
        return [*members, *([part.bands, part.conversions] for part in self.parts)]

    def read(self, box: Box, dtype: type = np.float32, decoded: Decoded | None = None) -> np.ndarray:
        """Values (band, y, x) of a box of the target grid. Each band is NaN where it is invalid or absent."""
        box = box.moved(*self.origin)
        if self.offset is None:
            return self._resample(box, dtype, decoded)
        return self.read_own(box.moved(*self.offset), dtype, decoded)

    def read_own(self, box: Box, dtype: type = np.float32, decoded: Decoded | None = None) -> np.ndarray:
        """Likewise, of a box of its own grid."""
        out: np.ndarray = np.full((len(self.indexes), *box.shape), np.nan, dtype)
        inside = box & self.grid.extent
        if not inside.size:
            return out
        if self.parts:
            return self._join(box, out, decoded)

        def read(*indexes: int) -> np.ndarray:
            return decoded.read(self.raster, indexes, inside) if decoded else self.raster.read(list(indexes), inside)

        valid: Any = True
        if self.alpha:
            valid = read(self.alpha)[0] != 0
        if self.masked:
            valid &= self.raster.read([1], inside, masks=True)[0] != 0
        if self.together and self.nodata[0] is not None:
            valid &= np.logical_or.reduce([read(index)[0] != self.nodata[0] for index in self.together])
        for band, nodata, plane in zip(read(*self.indexes), self.nodata, out, strict=True):
            good = valid & (np.abs(band) < HUGE) if band.dtype.kind == "f" else valid
            if nodata is not None and abs(nodata) < HUGE and not self.together:
                good = good & (band != nodata)
            np.copyto(plane[inside.within(box)], band, where=good, casting="unsafe")
        return out

    def _join(self, box: Box, out: np.ndarray, decoded: Decoded | None) -> np.ndarray:
        """Where parts overlap, a pixel comes from the first that has it."""
        planes = [index - 1 for index in self.indexes]
        # A nodata value that the recipe gave holds for all parts; otherwise each has its own.
        given = [str(value) != str(self.parts[0].bands.nodata[i]) for value, i in zip(self.nodata, planes, strict=True)]
        for bands, place, conversions in self.parts:
            if (inside := place & box).size:
                nodata = tuple(self.nodata[n] if given[n] else bands.nodata[i] for n, i in enumerate(planes))
                own = replace(bands, indexes=self.indexes, nodata=nodata, together=self.together)
                values = replace(own, alpha=self.alpha and bands.alpha).read(inside, out.dtype.type, decoded)
                gains, offsets = np.array(conversions, out.dtype)[planes].T[..., None, None]
                target = out[:, *inside.within(box)]
                better = np.isnan(target).sum(axis=0) > np.isnan(values).sum(axis=0)
                np.copyto(target, values * gains + offsets, where=better)
        return out

    def _resample(self, box: Box, dtype: type, decoded: Decoded | None) -> np.ndarray:
        places = positions(self.grid, self.target, box)
        if (source := source_box(places, self.grid)).size > MOST_PIXELS:  # a much finer raster: halve the longer side
            axis = int(box.shape[1] > box.shape[0])
            cut = box.window[axis][0] + box.shape[axis] // 2
            halves = [(box.top, box.left, cut, box.right), (cut, box.left, box.bottom, box.right)]
            if axis:
                halves = [(box.top, box.left, box.bottom, cut), (box.top, cut, box.bottom, box.right)]
            return np.concatenate([self._resample(Box(*half), dtype, decoded) for half in halves], axis=axis + 1)
        return sample(self.read_own(source, dtype, decoded), source, places, self.smooth)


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
