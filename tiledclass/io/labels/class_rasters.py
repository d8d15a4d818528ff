"""Rasters of classes: codes, palettes and colour masks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tiledclass.errors import InputError, warn
from tiledclass.io.gdal import Raster, files_of, open_raster
from tiledclass.io.grid import Grid
from tiledclass.io.labels.class_values import Value, check_count
from tiledclass.io.labels.map_tags import NAMES_TAG, by_code
from tiledclass.io.labels.shapes import UNLABELLED
from tiledclass.io.raster_bands import RasterBands, has_mask_band, placed_offset
from tiledclass.tiling.tiles import Box


@dataclass(frozen=True, eq=False)
class ClassRaster:
    layer: RasterBands
    codes: np.ndarray  # ascending; a colour is its 0xRRGGBB

    def plain(self) -> list[object]:
        return [self.layer, self.codes]

    def read(self, box: Box) -> np.ndarray:
        values = _codes(self.layer, box)
        index = np.full(box.shape, UNLABELLED, np.int32)
        known = ~np.isnan(values)
        found = np.minimum(np.searchsorted(self.codes, values[known]), len(self.codes) - 1)
        index[known] = np.where(self.codes[found] == values[known], found, UNLABELLED)
        return index


def _codes(layer: RasterBands, box: Box) -> np.ndarray:
    values = layer.read(box, np.float64)
    return values[0] if len(values) == 1 else values[0] * 65536 + values[1] * 256 + values[2]


def _distinct(path: str, layer: RasterBands) -> np.ndarray:
    own, found = replace(layer, offset=(0, 0)), np.empty(0)
    for block in layer.grid.tiling(1024):
        values = _codes(own, block).ravel()
        values = values[~np.isnan(values)]
        found = np.union1d(found, values[np.diff(values, prepend=np.inf) != 0])  # runs first: far less to sort
        if (found % 1).any() or (np.abs(found) >= 2**31 - 1).any():
            raise InputError(f"{path} holds values that are not whole 32-bit class codes. Give a class raster.")
        check_count(len(found) - 1, path)
    return found


def open_class_raster(
    path: str, nodata: float | str | None, crs: str | None, grid: Grid | None, key: str
) -> tuple[ClassRaster, list[Value], list[str], dict[Value, str], dict[Value, str]]:
    """The raster, its classes, its files, and the colours and names that it gives them."""
    with open_raster(path) as dataset:
        own = replace(Grid.of(dataset), crs=crs) if crs else Grid.of(dataset)
        coloured = dataset.count in (3, 4) and dataset.dtypes[0] == "uint8"
        alpha = dataset.count if dataset.count > 1 and dataset.colorinterp[-1].name == "alpha" else None
        if not coloured and dataset.count - bool(alpha) != 1:
            raise InputError(
                f"{path} has {dataset.count} bands. Give a raster with one band of classes, or an RGB mask."
            )
        if grid and own.affine and grid.affine and bool(own.world_crs) != bool(grid.world_crs):
            warn(f"Only one of {path} and the scene has a coordinate system, so both are taken to be in that one.")
        if grid and own.located != grid.located and (own.height, own.width) == (grid.height, grid.width):
            warn(f"Only one of {path} and the scene is georeferenced, so it is laid on the scene pixel for pixel.")
        indexes = (1, 2, 3) if coloured else (1,)
        offset = placed_offset(path, own, grid) if grid else (0, 0)
        raster, masked = Raster.of(path, dataset), has_mask_band(dataset)
        layer = RasterBands(raster, own, indexes, (None,) * len(indexes), alpha, masked, grid or own, offset)
        declared = dataset.nodata if dataset.nodata is None or not coloured else dataset.nodata * 0x010101
        files, palette, names = files_of(dataset), _palette(dataset), by_code(dataset.tags(), NAMES_TAG)
    codes = _distinct(path, layer)
    if nodata == "declared":  # a map, where 0 may be a class
        nodata = "none" if declared is None else declared
    if nodata is None and declared is None and 0 in codes:
        zero = "black" if coloured else "0"
        warn(f"{path} declares no nodata, so {zero} means unlabelled. If it is a class, set {key}.nodata to none.")
    unlabelled = next(value for value in (nodata, declared, 0) if value is not None)
    codes = codes if unlabelled == "none" else codes[codes != unlabelled]
    check_count(len(codes), path)
    if not len(codes):
        raise InputError(f"{path} has no labelled pixel. Check the file and its nodata value.")
    values: list[Value] = [f"#{int(code):06x}" if coloured else int(code) for code in codes]
    colors = {value: str(value) for value in values} if coloured else {v: palette[v] for v in values if v in palette}
    return (ClassRaster(layer, codes), values, files, colors, {v: names[str(v)] for v in values if str(v) in names})


def _palette(dataset: Any) -> dict[Value, str]:
    try:
        return {code: "#{:02x}{:02x}{:02x}".format(*color) for code, color in dataset.colormap(1).items()}
    except ValueError:
        return {}
