"""A grid's place on the ground, in the forms that other programs read."""

import json
from xml.etree.ElementTree import Element, SubElement

import rasterio
from affine import Affine
from rasterio.crs import CRS
from rasterio.io import MemoryFile

from tiledclass.io.gdal import environment
from tiledclass.io.grid import Grid


def georeferencing(grid: Grid) -> list[Element]:
    """As GDAL has it in VRT and .aux.xml files."""
    root, (a, b, c, d, e, f) = Element("root"), grid.transform
    if grid.crs:
        SubElement(root, "SRS").text = grid.crs
    if grid.affine:
        SubElement(root, "GeoTransform").text = ", ".join(map(repr, (c, a, b, f, d, e)))
    elif grid.gcps:
        points = SubElement(root, "GCPList", Projection=grid.gcp_crs or grid.crs or "")
        for number, point in enumerate(grid.gcps):
            SubElement(
                points,
                "GCP",
                dict(zip(("Line", "Pixel", "X", "Y", "Z"), map(repr, point), strict=True)),
                Id=str(number),
            )
    if grid.rpcs:
        model = SubElement(root, "Metadata", domain="RPC")
        for key, value in grid.rpcs:
            SubElement(model, "MDI", key=key).text = value
    return list(root)


def geotiff_holds_crs(grid: Grid) -> bool:
    """GeoTIFF has no keys for some projections, which GDAL then keeps beside the file."""
    if not (wanted := grid.crs if grid.affine or not grid.gcps else grid.gcp_crs or grid.crs):
        return True
    with environment(), rasterio.Env(GDAL_PAM_ENABLED="NO"), MemoryFile() as memory:
        memory.open("GTiff", 1, 1, 1, crs=wanted, transform=Affine.scale(2), dtype="uint8").close()
        with memory.open() as dataset:
            return bool(dataset.crs and dataset.crs == CRS.from_wkt(wanted))


def gcps_as_geojson(grid: Grid) -> str:
    """As rioxarray has them."""
    features = [
        {
            "type": "Feature",
            "properties": {"id": str(number), "info": "", "row": row, "col": column},
            "geometry": {"type": "Point", "coordinates": place},
        }
        for number, (row, column, *place) in enumerate(grid.gcps)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})
