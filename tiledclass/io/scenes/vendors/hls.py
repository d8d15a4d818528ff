"""Harmonized Landsat and Sentinel-2 (HLS), version 2: one file for each band."""

import re
from datetime import date, timedelta
from typing import Any

from tiledclass.io.scenes.description import (
    BandFacts,
    Description,
    band_numbers,
    grouped,
    in_band_order,
    number_in,
    units,
)
from tiledclass.io.scenes.entries import name_of, named
from tiledclass.io.scenes.vendors.landsat import OLI
from tiledclass.io.scenes.vendors.sentinel2 import BANDS

METADATA = r"^hls\..*\.cmr\.xml$"
_FILE = r"^(HLS\.([SL])30\.T\w{5}\.((?:19|20)\d\d)(\d{3})T\d{6}\.v\d\.\d)\.(B\d\d|B8A|Fmask)\.tiff?$"
_CLOUDS = {"bits": [1, 2, 3]}  # cloud, its rim, shadow


def find(entries: list[str]) -> list[list[str]]:
    return grouped(in_band_order(named(entries, _FILE)), lambda file: file.rsplit(".", 2)[0])


def describe(path: str, dataset: Any, names: list[str]) -> Description | None:
    if not (match := re.match(_FILE, name_of(path), re.IGNORECASE)) or dataset.count > 1:
        return None
    number, roles = band_numbers(path, [""])[0], BANDS if match[2].upper() == "S" else OLI
    band = BandFacts("fmask", nodata=255, clouds=_CLOUDS)
    if number:
        role = roles.get(number, number)
        own = units(0.01, 273.15, "temperature") if "thermal" in role else units(1e-4, 0, "surface reflectance")
        band = BandFacts(role, number, own, -9999)
    day = date(int(match[3]), 1, 1) + timedelta(int(match[4]) - 1)
    zenith = number_in(dataset.tags().get("MEAN_SUN_ZENITH_ANGLE"), r"([\d.]+)")
    return Description([band], f"HLS {match[2].upper()}30", day.isoformat(), None if zenith is None else 90 - zenith)
