"""Sentinel-2 at levels 1C and 2A.

GDAL's driver gives each resolution as a raster of its own, so the band files are read instead.
"""

import re
from typing import Any
from xml.etree.ElementTree import Element

from tiledclass.io.scenes.description import (
    BandFacts,
    Description,
    Units,
    band_numbers,
    date_in,
    grouped,
    in_band_order,
    number_in,
    units,
)
from tiledclass.io.scenes.entries import beside, folder_of, name_of, xml_of

METADATA = r"^mtd_msil(1c|2a)\.xml$|^manifest\.safe$"
# In the order of the metadata's band_id.
BANDS = {
    "b1": "coastal", "b2": "blue", "b3": "green", "b4": "red", "b5": "rededge", "b6": "rededge2", "b7": "rededge3",
    "b8": "nir", "b8a": "nir_narrow", "b9": "water_vapour", "b10": "cirrus", "b11": "swir", "b12": "swir2",
}  # fmt: skip
_FILE = r"^(?:L2A_)?(T\d\d[A-Z]{3}_\d{8}T\d{6})_(B\d\d|B8A|SCL)(?:_(\d\d)m)?\.(jp2|tiff?)$"
_PRODUCT = r"(?<![a-z])S2[A-D]_"
_CLOUDS = {"values": [3, 8, 9, 10]}  # shadow, cloud of medium and of high probability, cirrus


def find(entries: list[str]) -> list[list[str]]:
    finest: dict[tuple[str, str], str] = {}
    for entry in sorted(entries, key=name_of, reverse=True):  # so 60 m comes first, and 10 m stays
        if match := re.match(_FILE, name_of(entry), re.IGNORECASE):
            finest[re.sub(r"[/\\]R\d\dm$", "", folder_of(entry)) + match[1], match[2]] = entry
    products = {entry: product for (product, _), entry in finest.items()}
    return grouped(in_band_order(list(products)), products.get)


def describe(path: str, dataset: Any, names: list[str]) -> Description | None:
    own = re.match(_FILE, name_of(path), re.IGNORECASE)
    numbers = band_numbers(path, names)
    hinted = re.search(_PRODUCT + r"|sentinel.?2", name_of(path), re.I) or re.match(_PRODUCT, name_of(folder_of(path)))
    if not own and not ((hinted or "b8a" in numbers) and set(numbers) & set(BANDS)):
        return None
    # The product's metadata is four or five folders up, and the tile's two fewer.
    product, tile = (
        xml_of([file for up in levels for file in beside(path, pattern, up)] if own else [])
        for pattern, levels in ((r"^MTD_MSIL(1C|2A)\.xml$", (0, 3, 4)), (r"^MTD_TL\.xml$", (0, 1, 2)))
    )
    bands = [
        BandFacts(BANDS[number], number, _units(path, product, number) if own else None, 0 if own else None)
        if number in BANDS
        else BandFacts(name, nodata=0, clouds=_CLOUDS)
        if name == "scl"
        else BandFacts(name)
        for name, number in zip(names, numbers, strict=True)
    ]
    zenith = number_in(tile.findtext(".//Mean_Sun_Angle/ZENITH_ANGLE"))
    return Description(bands, "Sentinel-2", date_in(name_of(path)), None if zenith is None else 90 - zenith)


def _units(path: str, product: Element, number: str) -> Units | None:
    """From processing baseline 4 on, 1,000 is added to every value."""
    values = {element.tag.removeprefix("L2A_"): number_in(element.text) for element in product.iter()}
    if steps := values.get("BOA_QUANTIFICATION_VALUE") or values.get("QUANTIFICATION_VALUE"):
        band = str(list(BANDS).index(number))
        offsets = [e.text for e in product.iter() if e.tag.endswith("_ADD_OFFSET") and e.get("band_id") == band]
        offset, surface = number_in("".join(filter(None, offsets[:1]))) or 0, "BOA_QUANTIFICATION_VALUE" in values
    elif found := re.findall(r"MSIL(1C|2A)_\w+?_N(0\d)\d\d_", path):
        steps, offset, surface = 10_000, -1000 * (int(found[-1][1]) >= 4), found[-1][0] == "2A"
    elif path.lower().endswith(".jp2") and (date_in(name_of(path)) or "") >= "2022-01-25":  # earlier ones may be either
        steps, offset, surface = 10_000, -1000, name_of(path).lower().endswith("m.jp2")
    else:
        return None
    return units(1 / steps, offset / steps, "surface reflectance" if surface else "reflectance")
