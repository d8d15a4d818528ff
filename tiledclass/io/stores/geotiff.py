"""Streaming rasters into Cloud Optimized GeoTIFFs."""

import errno
import shutil
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.dtypes import dtype_rev, typename_fwd

from tiledclass.errors import RunError
from tiledclass.io.files import replacing, write_file
from tiledclass.io.gdal import ERRORS, cause, environment
from tiledclass.io.grid import Grid
from tiledclass.io.labels.legend import MapClass, map_type
from tiledclass.io.remote import gdal_library
from tiledclass.io.stores.georeferencing import georeferencing, geotiff_holds_crs
from tiledclass.tiling.tiles import Box

BLOCK = 512


@contextmanager
def gdal_writing(path: Path, errors: tuple[type[BaseException], ...]) -> Iterator[None]:
    """GDAL does not say why a write failed, so look at the disk before the partial files go."""
    with suppress(AttributeError):  # libtiff would print a line of its own for each write that fails
        gdal_library().TIFFSetErrorHandler(None)
    try:
        yield
    except errors as error:
        if shutil.disk_usage(path.parent).free < 2**22:
            raise OSError(errno.ENOSPC, "No space left on device", str(path)) from None
        raise RunError(
            f"Cannot write {path}: {cause(error)}. Check the disk, and run the same command again."
        ) from None


class BandFormat(NamedTuple):
    name: str
    dtype: str
    nodata: float
    unit: str = ""
    legend: Sequence[MapClass] = ()
    tags: Mapping[str, str] | None = None
    names: Sequence[str] = ()  # of several bands, in place of `name`


def write_cog(path: Path, grid: Grid, read: Callable[[Box], np.ndarray], band: BandFormat, tile: int) -> None:
    """Through a plain tiled file, as the COG driver can only copy."""
    overviews = "mode" if band.legend else "nearest"  # the default, cubic, would invent classes
    blocks = grid.tiling(BLOCK * min(-(-tile // BLOCK), 8))
    layout: dict[str, object] = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "BIGTIFF": "IF_SAFER"}
    layout |= {"photometric": "minisblack", "compress": "zstd", "zstd_level": 1} if band.names else {}
    layout |= {"dtype": band.dtype, "nodata": band.nodata}
    with environment(), replacing(path) as aside:
        staged = aside.with_suffix(".staged")
        try:
            with gdal_writing(path, (*ERRORS, RunError, SystemError)):
                written = 0
                with rasterio.open(staged, "w", "GTiff", count=len(band.names) or 1, **grid.profile(), **layout) as out:
                    _describe(out, band)
                    for block in blocks:
                        values = np.ascontiguousarray(read(block), band.dtype)
                        written = zlib.crc32(values.data, written)
                        out.write(values.reshape(-1, *block.shape), window=block.window)
                options = {"compress": "deflate", "level": 1, "BIGTIFF": "IF_SAFER", "overview_resampling": overviews}
                rasterio.shutil.copy(staged, aside, driver="COG", **options)
                # GDAL only logs some failed writes, so the file must prove itself.
                with rasterio.open(aside) as copy:
                    found = 0
                    for block in blocks:
                        found = zlib.crc32(copy.read(window=block.window).data, found)
                if found != written:
                    raise RunError("it does not read back as it was written")
        finally:
            for leftover in (staged, Path(f"{staged}.aux.xml"), Path(f"{aside}.aux.xml")):
                leftover.unlink(missing_ok=True)


def _describe(dataset: Any, band: BandFormat) -> None:
    dataset.descriptions = band.names or [band.name]
    if band.unit:
        dataset.set_band_unit(1, band.unit)
    dataset.update_tags(**band.tags or {})
    if band.legend and band.dtype != "int32":  # TIFF has no colour table for it
        dataset.write_colormap(1, {entry.code: (*entry.rgb, 255) for entry in band.legend})


def write_sidecar(path: Path, grid: Grid, legend: Sequence[MapClass]) -> None:
    """GDAL's .aux.xml, if there is need: for a CRS that the file cannot hold, class names and the attribute table."""
    root = Element("PAMDataset")
    root.extend([] if geotiff_holds_crs(grid) else georeferencing(grid))
    if legend:
        _add_classes(root, legend)
    if len(root):
        write_xml(path, root)


def _add_classes(root: Element, legend: Sequence[MapClass]) -> None:
    band = SubElement(root, "PAMRasterBand", band="1")
    if legend[0].code >= 0 and legend[-1].code <= 65535:
        names, categories = {entry.code: entry.name for entry in legend}, SubElement(band, "CategoryNames")
        for code in range(legend[-1].code + 1):
            SubElement(categories, "Category").text = names.get(code, "")
    table = SubElement(band, "GDALRasterAttributeTable", tableType="thematic")
    # Name, GDAL's field type, and GDAL's field usage.
    for index, column in enumerate([("Value", 0, 5), ("Class", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8)]):
        definition = SubElement(table, "FieldDefn", index=str(index))
        for tag, text in zip(("Name", "Type", "Usage"), column, strict=True):
            SubElement(definition, tag).text = str(text)
    for index, entry in enumerate(legend):
        row = SubElement(table, "Row", index=str(index))
        for value in (entry.code, entry.name, *entry.rgb):
            SubElement(row, "F").text = str(value)


def write_mosaic(path: Path, maps: Sequence[tuple[str, Grid]], legend: Sequence[MapClass]) -> None:
    """A VRT of class maps that are north up in one CRS. Their names start at its folder, and the last is on top."""
    width, height = min(grid.transform[0] for _, grid in maps), max(grid.transform[4] for _, grid in maps)
    left, top = min(grid.transform[2] for _, grid in maps), max(grid.transform[5] for _, grid in maps)
    dtype, nodata = map_type(legend)
    root = Element("VRTDataset")
    SubElement(root, "SRS").text = maps[0][1].crs
    SubElement(root, "GeoTransform").text = ", ".join(map(repr, (left, width, 0, top, 0, height)))
    band = SubElement(root, "VRTRasterBand", band="1", dataType=typename_fwd[dtype_rev[dtype]])
    SubElement(band, "NoDataValue").text = str(nodata)
    described = Element("PAMDataset")
    _add_classes(described, legend)
    band.extend(described[0])
    if dtype != "int32":
        SubElement(band, "ColorInterp").text = "Palette"
        table, colors = SubElement(band, "ColorTable"), {entry.code: (*entry.rgb, 255) for entry in legend}
        for code in range(legend[-1].code + 1):
            SubElement(table, "Entry", {f"c{i}": str(own) for i, own in enumerate(colors.get(code, (0,) * 4), 1)})
    ends = []
    for name, grid in maps:
        a, _, c, _, e, f = grid.transform
        place = np.round([(c - left) / width, (f - top) / height, grid.width * a / width, grid.height * e / height], 4)
        source = SubElement(band, "ComplexSource", resampling="nearest")
        SubElement(source, "SourceFilename", relativeToVRT="1").text, SubElement(source, "SourceBand").text = name, "1"
        for tag, numbers in (("SrcRect", (0, 0, grid.width, grid.height)), ("DstRect", place.tolist())):
            SubElement(source, tag, dict(zip(("xOff", "yOff", "xSize", "ySize"), map(str, numbers), strict=True)))
        SubElement(source, "NODATA").text = str(nodata)
        ends.append(place[:2] + place[2:])
    root.attrib = dict(
        zip(("rasterXSize", "rasterYSize"), map(str, np.ceil(np.max(ends, axis=0)).astype(int)), strict=True)
    )
    write_xml(path, root)


def write_xml(path: Path, root: Element) -> None:
    write_file(path, xml_text(root))


def xml_text(root: Element) -> str:
    indent(root)
    return tostring(root, encoding="unicode") + "\n"
