"""BEAM-DIMAP, as SNAP saves it: a .dim file, and a .data folder with an ENVI image for each band."""

from typing import Any

from tiledclass.io.scenes.band_names import name_from
from tiledclass.io.scenes.description import BandFacts, Description, grouped, in_band_order
from tiledclass.io.scenes.entries import folder_of, name_of, named

METADATA = r"^(?!metadata\.).*\.dim$"


def find(entries: list[str]) -> list[list[str]]:
    images = [image for image in named(entries, r"\.img$") if folder_of(image).lower().endswith(".data")]
    products = grouped(in_band_order(images), folder_of)
    # Beside numbered bands, the other images are angles and masks.
    return [named(own, r"^B\d+A?\.img$") or own for own in products]


def describe(path: str, dataset: Any, names: list[str]) -> Description | None:
    if not folder_of(path).lower().endswith(".data") or dataset.driver != "ENVI":
        return None
    return Description([BandFacts(name_from(name_of(path)[:-4]) or name) for name in names])
