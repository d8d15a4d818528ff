"""xarray objects in and out."""

import json
import shutil
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import rasterio
from affine import Affine
from rasterio.crs import CRS

from tiledclass.errors import InputError
from tiledclass.io.grid import Grid
from tiledclass.io.labels.map_tags import TAGS
from tiledclass.tiling.tiles import Box, Tiling


class TemporaryFolder:
    """A temporary folder that lasts as long as something refers to it."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="tiledclass-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def as_path(source: Any, scratch: TemporaryFolder) -> Any:
    """Tasks carry paths and never pixels, so a DataArray or GeoDataFrame goes to a file. Others pass through."""
    stem = scratch.path / f"{type(source).__name__}-{uuid4().hex[:8]}"  # messages show it
    if hasattr(source, "to_file"):
        source.to_file(f"{stem}.gpkg")
        return f"{stem}.gpkg"
    if isinstance(source, np.ndarray):
        raise InputError(
            "A bare array says nothing of its axes. Wrap it: xarray.DataArray(array, dims=('band', 'y', 'x'))."
        )
    return _write_array(source, f"{stem}.tif") if hasattr(source, "dims") else source


def _as_bands(dataset: Any, axes: set[str]) -> Any:
    """A Dataset's variables on its grid, each with its own nodata and scale applied."""
    images = {name: own for name, own in dataset.data_vars.items() if axes <= set(own.dims)}
    if len(images) < 2:
        return next(iter(images.values()), dataset.to_dataarray("band"))
    scalings = {(own.attrs.get("scale_factor", 1), own.attrs.get("add_offset", 0)) for own in images.values()}
    common = scalings.pop() if len(scalings) == 1 else None
    for name, own in images.items():
        values = own if own.rio.nodata is None else own.where(own != own.rio.nodata)
        images[name] = values if common else values * own.attrs.get("scale_factor", 1) + own.attrs.get("add_offset", 0)
    array = dataset.assign(images)[list(images)].to_dataarray("band").drop_attrs(deep=False)
    array = array.assign_attrs(dict(zip(("scale_factor", "add_offset"), common or (1, 0), strict=True)))
    return array.rio.set_spatial_dims(dataset.rio.x_dim, dataset.rio.y_dim)


def _write_array(array: Any, path: str) -> str:
    import rioxarray

    try:
        y, x = array.rio.y_dim, array.rio.x_dim
    except rioxarray.exceptions.MissingSpatialDimensionError:
        y = x = None
    if y is not None:
        array = _as_bands(array, {y, x}) if hasattr(array, "data_vars") else array
        array = array.squeeze([dim for dim in array.dims[:-2] if array.sizes[dim] == 1] if array.ndim > 3 else [])
    if y is None or array.ndim not in (2, 3):
        raise InputError(f"Give a DataArray with the dimensions (band, y, x) or (y, x); this has {tuple(array.dims)}.")
    nodata, crs, transform, tags = (array.rio.nodata, array.rio.crs, array.rio.transform(recalc=True), array.attrs)
    array = (array if array.ndim == 3 else array.expand_dims("layer")).transpose(..., y, x)
    array = array.astype("uint8") if array.dtype == bool else array
    names: Any = array[array.dims[0]].values if array[array.dims[0]].dtype.kind in "UO" else tags.get("long_name", ())
    profile = {"count": array.shape[0], "height": array.shape[1], "width": array.shape[2], "dtype": array.dtype}
    profile |= {"crs": crs, "nodata": nodata} | ({} if transform.is_identity else {"transform": transform})
    profile |= {"rpcs": json.loads(tags["rpcs"])} if isinstance(tags.get("rpcs"), str) else {}
    if gcps := array.rio.get_gcps():
        profile = {key: value for key, value in profile.items() if key != "transform"} | {
            "gcps": gcps,
            "crs": crs or CRS(),
        }
    with rasterio.open(path, "w", "GTiff", tiled=True, photometric="minisblack", BIGTIFF="IF_SAFER", **profile) as out:
        if not isinstance(names, str) and len(names) == out.count:
            out.descriptions = [str(name) for name in names]
        scale, offset = float(tags.get("scale_factor", 1)), float(tags.get("add_offset", 0))
        out.scales, out.offsets = [scale] * out.count, [offset] * out.count
        out.update_tags(**{key: tags[key] for key in TAGS if key in tags})
        for block in Tiling(out.height, out.width, 2048):
            out.write(array[:, block.top : block.bottom, block.left : block.right].values, window=block.window)
    return path


@dataclass(eq=False)
class _Windows:
    """As much of an array as Dask needs: it asks for one chunk, or a part of one, at a time."""

    read: Callable[[Box], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    keep: Any  # temporary files that `read` needs

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        rows, columns = (range(side)[own] for own, side in zip(key[-2:], self.shape[-2:], strict=True))
        if not rows or not columns:
            return np.broadcast_to(np.zeros((), self.dtype), self.shape)[key]
        box = Box(min(rows), min(columns), max(rows) + 1, max(columns) + 1)
        return self.read(box)[*key[:-2], :: rows.step, :: columns.step]


def lazy_array(
    read: Callable[[Box], np.ndarray],
    grid: Grid,
    tile: int,
    dtype: str,
    nodata: float,
    names: list[str] | None,
    keep: Any,
) -> Any:
    """A georeferenced DataArray with one chunk for each tile; with `names`, of dimensions (feature, y, x)."""
    import dask.array
    import xarray
    from rioxarray.rioxarray import affine_to_coords

    planes = (len(names),) if names else ()
    source = _Windows(read, (*planes, grid.height, grid.width), np.dtype(dtype), keep)
    meta = np.empty((0,) * source.ndim, dtype)
    data = dask.array.from_array(
        source, (*planes, tile, tile), f"tiledclass-{uuid4().hex}", fancy=False, getitem=_get, meta=meta
    )
    transform = Affine(*grid.transform)
    coords: dict[str, Any] = (
        affine_to_coords(transform, grid.width, grid.height) if not transform.b and not transform.d else {}
    )
    array = xarray.DataArray(
        data, coords | ({"feature": names} if names else {}), ["feature", "y", "x"][-source.ndim :]
    )
    array.attrs |= {"rpcs": json.dumps(dict(grid.rpcs))} if grid.rpcs else {}  # rioxarray has no place for them
    if gcps := grid.profile().get("gcps"):
        array = array.rio.write_nodata(nodata).rio.write_grid_mapping().assign_coords(spatial_ref=0)
        return array.rio.write_gcps(gcps, grid.world_crs)
    array = array.rio.write_transform(transform).rio.write_nodata(nodata)
    return array.rio.write_crs(grid.crs) if grid.crs else array


def _get(source: _Windows, key: tuple[slice, ...]) -> np.ndarray:
    return source[key]
