"""Landsat 1 to 9 at levels 1 and 2, as the USGS delivers it: one file for each band, and an MTL file."""

import math
import re
from typing import Any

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
from tiledclass.io.scenes.entries import beside, folder_of, name_of, named, text_of

METADATA = r"_mtl\.(txt|xml|json)$"
_TM = {"b1": "blue", "b2": "green", "b3": "red", "b4": "nir", "b5": "swir", "b6": "thermal", "b7": "swir2", "b8": "pan"}
OLI = {
    "b1": "coastal", "b2": "blue", "b3": "green", "b4": "red", "b5": "nir", "b6": "swir", "b7": "swir2", "b8": "pan",
    "b9": "cirrus", "b10": "thermal", "b11": "thermal2",
}  # fmt: skip
_MSS = ["green", "red", "rededge", "nir"]  # numbered from 4 on the first three satellites
# The sensor's letter and the satellite's number, in the product identifier or the older scene identifier.
_ID = r"(?<![a-z\d])L([COTEM])(?:0(\d)_\w*?\d{6}_\d{8}(?:_\d{8}_\w\d\d?_(?:T[12]|RT))?|(\d)\d{13}[A-Z]{3}\d\d)"
_LAYER = r"_(B\d\d?(_VCID_[12])?|(?:sr|toa)_band\d|QA_PIXEL|pixel_qa)\.tiff?$"
_CLOUDS = {
    "qa_pixel": {"bits": [1, 2, 3, 4]},  # the rim of a cloud, cirrus, cloud, shadow
    "pixel_qa": {"bits": [3, 5]},  # shadow and cloud, in collection 1
}


def find(entries: list[str]) -> list[list[str]]:
    files = in_band_order(named(named(entries, _ID), _LAYER))
    files.sort(key=lambda file: ("_ST_B" in name_of(file).upper()) + 2 * ("QA" in name_of(file)[-12:].upper()))
    return grouped(files, lambda file: (folder_of(file), _identifier(file)))


def _identifier(path: str) -> str:
    return match[0] if (match := re.search(_ID, name_of(path), re.IGNORECASE)) else ""


def describe(path: str, dataset: Any, names: list[str]) -> Description | None:
    if not (match := re.search(_ID, name := name_of(path).upper(), re.IGNORECASE)):
        return None
    satellite = int(match[2] or match[3])
    roles = OLI if satellite >= 8 else _TM
    if match[1] == "M":
        roles = {f"b{number}": role for number, role in enumerate(_MSS, 4 if satellite <= 3 else 1)}
    text = text_of(beside(path, re.escape(match[0]) + r"_MTL\.txt$"))
    layer = re.search(_LAYER, name, re.IGNORECASE) if dataset.count == 1 else None
    bands = []
    for own, number in zip(names, band_numbers(path, names), strict=True):
        if number not in roles:
            bands.append(BandFacts(own, nodata=1 if own in _CLOUDS else None, clouds=_CLOUDS.get(own)))
        elif not layer:  # a stack that somebody made, whose values may be anything
            bands.append(BandFacts(roles[number], number))
        else:
            role = roles[number] + "2" * name.count("VCID_2")
            scaling = _units(name, text, re.sub(r"^B(?=\d)", "", layer[1]), role.startswith("thermal"))
            bands.append(
                BandFacts(role, number, scaling, 0 if "BAND" not in layer[1] else -9999, measured="_ST_B" not in name)
            )
    day = date_in(text, r"DATE_ACQUIRED = ") or date_in(match[0], r"\d{6}_")
    return Description(bands, f"Landsat {satellite}", day, number_in(text, r"SUN_ELEVATION = (\S+)"))


def _units(name: str, text: str, band: str, thermal: bool) -> Units | None:
    """Level 2 has one scale for each collection. Its MTL file repeats level 1's keys, which do not apply to it."""
    if "_ST_B" in name:
        return units(0.00341802, 149, "temperature")
    if "BAND" in band:
        return units(1e-4, 0, "surface reflectance" if "_SR_" in name else "reflectance")
    if "_SR_B" in name:
        return units(2.75e-5, -0.2, "surface reflectance")
    kind = "RADIANCE" if thermal or "REFLECTANCE_MULT" not in text else "REFLECTANCE"
    scale, offset = (number_in(text, rf"{kind}_{key}_BAND_{band} = (\S+)") for key in ("MULT", "ADD"))
    # What level 1 calls reflectance is still to be divided by the sine of the sun's elevation.
    sine = math.sin(math.radians(number_in(text, r"SUN_ELEVATION = (\S+)") or 0)) if kind == "REFLECTANCE" else 1
    return units(scale / sine, (offset or 0) / sine, kind.lower()) if scale and sine > 0 else None
