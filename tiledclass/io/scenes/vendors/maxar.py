"""Quickbird, WorldView and GeoEye: images with an IMD or XML file, whose tiles GDAL joins by their TIL file."""

import re
from typing import Any

from tiledclass.io.gdal import band_count, listed_files
from tiledclass.io.scenes.band_names import ROLES, SPELLED
from tiledclass.io.scenes.description import (
    BandFacts,
    Description,
    date_in,
    number_in,
    units,
)
from tiledclass.io.scenes.entries import named, text_of

METADATA = r"\.imd$"
_SATELLITES = {"QB02": "Quickbird", "GE01": "GeoEye-1", **{f"WV0{n}": f"WorldView-{n}" for n in range(1, 5)}}


def find(entries: list[str]) -> list[list[str]]:
    return [[entry] for entry in named(entries, r"\.til$") if band_count(entry)]


def _value(text: str, key: str) -> str:
    """The IMD file says `key = value;` where the XML file says `<KEY>value</KEY>`."""
    match = re.search(rf'\b{key}(?:\s*=\s*"?|>)([^";<]+)', text, re.IGNORECASE)
    return match[1].strip() if match else ""


def describe(path: str, dataset: Any, names: list[str]) -> Description | None:
    texts = (text_of([file]) for file in named(listed_files(dataset), r"(?<!\.aux)\.(imd|xml)$"))
    if not (text := next((own for own in texts if re.search(r"bandId\b|BAND_[PBGRN]\b", own, re.IGNORECASE)), "")):
        return None
    groups = re.findall(r"(?:BEGIN_GROUP\s*=\s*|<)BAND_([A-Z]+\d?)\b(?!_)(.*?)(?=END_GROUP|</BAND_|$)", text, re.DOTALL)
    # The factors hold only for counts that were neither stretched nor sharpened nor compensated for the atmosphere.
    plain = all(
        _value(text, key).lower() in ("", "off", "none") for key in ("radiometricEnhancement", "panSharpenAlgorithm")
    )
    nodata = 0 if dataset.dtypes[0] == "uint16" else None
    if len(groups) == len(names) and all(word.lower() in ROLES for word, _ in groups):
        bands = []
        for word, group in groups:
            factor, width = (number_in(_value(group, key)) for key in ("absCalFactor", "effectiveBandwidth"))
            own = units(factor / width, 0, "radiance") if factor and width and plain else None
            bands.append(BandFacts(ROLES[word.lower()], None, own, nodata))
    else:
        spelled = (SPELLED | {"p": ["pan"]}).get(_value(text, "bandId").lower(), [])
        bands = [BandFacts(name, nodata=nodata) for name in (spelled if len(spelled) == len(names) else names)]
    satellite = _value(text, "satId")
    return Description(
        bands,
        _SATELLITES.get(satellite, satellite) or None,
        date_in(_value(text, "firstLineTime")),
        number_in(_value(text, "meanSunEl") or _value(text, "sunEl")),
    )
