"""SPOT and Pléiades: DIMAP 1 and 2, whose images GDAL joins and opens."""

from typing import Any
from xml.etree.ElementTree import Element

from tiledclass.io.gdal import band_count, listed_files
from tiledclass.io.scenes.band_names import ROLES, slug_of
from tiledclass.io.scenes.description import BandFacts, Description, Units, date_in, number_in, units
from tiledclass.io.scenes.entries import named, xml_of

METADATA = r"^(vol_.*|spot_(list|prod))\.xml$"  # an index of the products in its folder
_DOCUMENT = r"^metadata\.dim$|^dim_.*\.xml$"
_ROLES = ROLES | {"b0": "blue", "b1": "green", "b2": "red", "b3": "nir"}  # in version 2
_MISSIONS = {"PHR": "Pléiades", "PNEO": "Pléiades Neo"}


def find(entries: list[str]) -> list[list[str]]:
    return [[entry] for entry in named(entries, _DOCUMENT) if band_count(entry)]


def describe(path: str, dataset: Any, names: list[str]) -> Description | None:
    if not (documents := named(listed_files(dataset), r"\.dim$|^dim_.*(?<!\.aux)\.xml$")):
        return None
    root = xml_of(documents)
    special = {own.findtext("SPECIAL_VALUE_TEXT", "").strip().upper(): own for own in root.iter("Special_Value")}
    fill = special.get("NODATA", Element("none"))
    nodata = number_in(fill.findtext("SPECIAL_VALUE_COUNT") or fill.findtext("SPECIAL_VALUE_INDEX"))
    bands = _version_1(root, len(names)) or _version_2(root, len(names)) or [(name, None) for name in names]
    mission, index = (root.findtext(f".//{tag}", "").strip() for tag in ("MISSION", "MISSION_INDEX"))
    suns = {
        own.findtext("LOCATION_TYPE", "").strip().lower(): own.findtext(".//SUN_ELEVATION")
        for own in root.iter("Located_Geometric_Values")
    }
    return Description(
        [BandFacts(name, None, own, nodata) for name, own in bands],
        _MISSIONS.get(mission) or f"{mission} {index}".strip() or None,
        date_in(root.findtext(".//IMAGING_DATE")),
        number_in(suns.get("center") or root.findtext(".//SUN_ELEVATION")),
    )


def _divided(element: Element | None, prefix: str, quantity: str) -> Units | None:
    """DIMAP divides by its gain."""
    if element is None or not (gain := number_in(element.findtext(f"{prefix}GAIN"))):
        return None
    return units(1 / gain, number_in(element.findtext(f"{prefix}BIAS")), quantity)


def _version_1(root: Element, count: int) -> list[tuple[str, Units | None]]:
    found = {own.findtext("BAND_INDEX", "").strip(): own for own in root.iter("Spectral_Band_Info")}
    bands = [found.get(str(index + 1), Element("none")) for index in range(len(found))]
    words = [slug_of(own.findtext("BAND_DESCRIPTION", "")) for own in bands]
    if len(set(words)) != count or len(words) != count or not set(words) <= set(ROLES):
        return []
    return [(ROLES[word], _divided(own, "PHYSICAL_", "radiance")) for word, own in zip(words, bands, strict=True)]


def _version_2(root: Element, count: int) -> list[tuple[str, Units | None]]:
    """It lists radiometry by wavelength, but stores bands in display order: red first."""
    processing = root.findtext(".//RADIOMETRIC_PROCESSING", "").strip().upper()
    tag, quantity = (
        ("Band_Reflectance", "reflectance") if processing == "REFLECTANCE" else ("Band_Radiance", "radiance")
    )
    # The gains do not hold for a product that was stretched for display.
    gains = (
        {} if processing in ("DISPLAY", "SEAMLESS") else {slug_of(e.findtext("BAND_ID", "")): e for e in root.iter(tag)}
    )
    for found in (
        [own.findtext("BAND_ID", "") for own in root.iter("Raster_Index")],
        [own.text or "" for order in root.iter("Band_Display_Order") for own in order],
    ):
        words = [slug_of(word) for word in dict.fromkeys(found)]
        if len(words) == count and set(words) <= set(_ROLES):
            return [(_ROLES[word], _divided(gains.get(word), "", quantity)) for word in words]
    return []
