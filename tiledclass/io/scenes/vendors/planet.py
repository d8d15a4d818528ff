"""PlanetScope scenes: an analytic image, with its usable data mask (UDM2) beside it."""

import re
from typing import Any

from tiledclass.io.scenes.description import (
    BandFacts,
    Description,
    date_in,
    grouped,
    number_in,
    units,
)
from tiledclass.io.scenes.entries import beside, folder_of, name_of, named, xml_of

METADATA = r"_AnalyticMS\w*_metadata\w*\.xml$"
_FILE = r"^(.+_[13][AB])_(Analytic\w*|udm2\w*)\.tiff?$"
_BANDS = {
    4: ["blue", "green", "red", "nir"],
    8: ["coastal", "blue", "green_i", "green", "yellow", "red", "rededge", "nir"],
}
_MASK = ["clear", "snow", "shadow", "light_haze", "heavy_haze", "cloud", "confidence", "unusable"]


def find(entries: list[str]) -> list[list[str]]:
    products = []
    for files in grouped(named(entries, _FILE), lambda file: (folder_of(file), _identifier(file))):
        masks = named(files, "_udm2")
        products += [[image, *masks[:1]] for image in files if image not in masks and not named([image], "_udm")]
    return products


def _identifier(path: str) -> str:
    return match[1] if (match := re.match(_FILE, name_of(path), re.IGNORECASE)) else ""


def describe(path: str, dataset: Any, names: list[str]) -> Description | None:
    if not (scene := _identifier(path)):
        return None
    if named([path], "_udm2") and len(names) == len(_MASK):
        clouds = {"clear": {"values": [0]}}
        return Description([BandFacts(f"udm2_{name}", clouds=clouds.get(name), measured=False) for name in _MASK])
    if len(names) not in _BANDS:
        return None
    root = xml_of(beside(path, rf"^{re.escape(scene)}_\w*metadata\w*\.xml$"))
    factors = {
        own.findtext("bandNumber"): own.findtext("reflectanceCoefficient") for own in root.iter("bandSpecificMetadata")
    }
    bands = []
    for number, role in enumerate(_BANDS[len(names)], 1):
        if named([path], r"_SR(_|\.)"):
            own = units(1e-4, 0, "surface reflectance")
        elif named([path], "_toar"):
            own = units(1e-4, 0, "reflectance")
        else:
            own = units(number_in(factors.get(str(number))), 0, "reflectance")
        bands.append(BandFacts(role, f"b{number}", own, 0))
    return Description(bands, "PlanetScope", date_in(scene), number_in(root.findtext(".//illuminationElevationAngle")))
