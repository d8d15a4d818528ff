"""Zarr groups that xarray, rioxarray and GDAL all understand. Format 2, as GDAL 3.10 fails on format 3."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from tiledclass.io.files import PARTIAL
from tiledclass.io.grid import Grid
from tiledclass.io.stores.georeferencing import gcps_as_geojson, georeferencing
from tiledclass.version import STORE_FORMAT

TABLE_ROWS = 16384


def _group(store: Any) -> Any:
    import zarr

    return zarr.create_group(store, zarr_format=2, attributes={"format_version": STORE_FORMAT})


def _add(group: Any, name: str, values: np.ndarray, axes: list[str], chunks: Any = None, **attributes: Any) -> None:
    layout = {"shape": values.shape, "dtype": values.dtype, "chunks": chunks or values.shape, "fill_value": None}
    attributes = {"_ARRAY_DIMENSIONS": axes, **attributes}
    group.create_array(name, attributes=attributes, config={"write_empty_chunks": True}, **layout)[...] = values


def metadata_files(variable: str, grid: Grid, names: Sequence[str], **layout: Any) -> dict[str, bytes]:
    """Everything but the variable's chunks. Made in memory, so that each file can land whole."""
    import zarr

    files: dict[str, Any] = {}
    group = _group(files)
    a, b, c, d, e, f = grid.transform
    reference = {"GeoTransform": " ".join(map(repr, (c, a, b, f, d, e)))}
    attributes: dict[str, Any] = {"_ARRAY_DIMENSIONS": ["feature", "y", "x"]}
    attributes |= {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"}
    if grid.gcps and not grid.affine:
        reference = {"gcps": gcps_as_geojson(grid)} | dict.fromkeys(
            ("crs_wkt", "spatial_ref") if grid.world_crs else (), grid.world_crs or ""
        )
    elif grid.crs:
        reference |= {"crs_wkt": grid.crs, "spatial_ref": grid.crs}
        attributes["_CRS"] = {"wkt": grid.crs}  # where GDAL looks
    group.create_array(variable, shape=(len(names), grid.height, grid.width), attributes=attributes, **layout)
    _add(group, "feature", np.array(names), ["feature"])
    _add(group, "spatial_ref", np.array(0), [], **reference)
    if not b and not d:  # a rotated grid has no axes of its own
        _add(group, "y", f + e * (np.arange(grid.height) + 0.5), ["y"], axis="Y")
        _add(group, "x", c + a * (np.arange(grid.width) + 0.5), ["x"], axis="X")
    zarr.consolidate_metadata(group.store, zarr_format=2)
    made = {name: content.to_bytes() for name, content in files.items()}
    return made | {f"{variable}.vrt": _vrt(variable, grid, names)}


def _vrt(variable: str, grid: Grid, names: Sequence[str]) -> bytes:
    """GDAL's Zarr driver alone shows the features as nameless layers, and places them only by plain axes."""
    root = Element("VRTDataset", rasterXSize=str(grid.width), rasterYSize=str(grid.height))
    root.extend(georeferencing(grid))
    for index, name in enumerate(names):
        band = SubElement(root, "VRTRasterBand", dataType="Float32", band=str(index + 1))
        SubElement(band, "Description").text, SubElement(band, "NoDataValue").text = name, "nan"
        source = SubElement(band, "ArraySource")
        view = SubElement(SubElement(source, "DerivedArray"), "SingleSourceArray")
        SubElement(view, "SourceFilename", relativeToVRT="1").text = "."
        SubElement(view, "SourceArray").text = f"/{variable}"
        SubElement(SubElement(source[0], "Step"), "View", expr=f"[{index},...]")
    return bytes(tostring(root))


def write_table(path: Path, table: np.ndarray, names: Sequence[str]) -> None:
    """One row of features for each object, numbered from 1."""
    import zarr

    aside = path.with_name(PARTIAL + path.name)
    shutil.rmtree(aside, ignore_errors=True)
    group = _group(str(aside))
    _add(group, "features", table, ["object", "feature"], (min(TABLE_ROWS, len(table)), len(names)))
    _add(group, "feature", np.array(names), ["feature"])
    _add(group, "object", np.arange(1, len(table) + 1), ["object"])
    zarr.consolidate_metadata(group.store, zarr_format=2)
    shutil.rmtree(path, ignore_errors=True)
    aside.rename(path)


def read_table(path: Path, rows: slice) -> np.ndarray:
    import zarr

    return np.asarray(zarr.open_array(str(path / "features"), mode="r", zarr_format=2)[rows])
