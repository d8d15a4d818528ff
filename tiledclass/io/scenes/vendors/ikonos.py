"""Ikonos: files such as po_12345_red_0000000.tif, one for each band and component of an order."""

import re
from typing import Any

from tiledclass.io.scenes.description import (
    BandFacts,
    Description,
    date_in,
    grouped,
    number_in,
)
from tiledclass.io.scenes.entries import beside, name_of, named, text_of

METADATA = r"^po_\d+_metadata\.txt$"
_IMAGE = r"^(po_\d+)_(blu|grn|red|nir|pan|rgb|nrg|bgrn)_\d{7}\.(tiff?|ntf)$"
_ORDER = ["bgrn", "rgb", "nrg", "blu", "grn", "red", "nir", "pan"]


def find(entries: list[str]) -> list[list[str]]:
    images = sorted(named(entries, _IMAGE), key=lambda image: _ORDER.index(name_of(image).lower().split("_")[2]))
    return grouped(images, lambda image: name_of(image).split("_")[1])


def describe(path: str, dataset: Any, names: list[str]) -> Description | None:
    if not (match := re.match(_IMAGE, name_of(path), re.IGNORECASE)):
        return None
    text = text_of(beside(path, rf"^{match[1]}_metadata\.txt$"))
    # No units: the gains are the same for all 11-bit products made since February 2001, and no file holds them.
    nodata = 0 if text and dataset.dtypes[0] == "uint16" else None
    return Description(
        [BandFacts(name, nodata=nodata) for name in names],
        "Ikonos",
        date_in(text, r"Acquisition Date/Time:\s*"),
        number_in(text, r"Sun Angle Elevation:\s*(\S+)"),
    )
