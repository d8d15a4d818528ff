"""What a product says of one of its rasters."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from tiledclass.io.scenes.band_names import band_in_file_name, vendor_number
from tiledclass.spec import Spec


class Units(Spec):
    """A stored value times `scale`, plus `offset`, is the quantity."""

    scale: Annotated[float, Field(gt=0)]
    offset: float = 0.0
    # At the top of the atmosphere unless it says surface. `declared` is by a file that does not say of what.
    quantity: Literal["radiance", "reflectance", "surface reflectance", "temperature", "declared"] = "declared"

    def to(self, other: "Units") -> tuple[float, float] | None:
        """The gain and offset that give the other's stored values, if the two measure the same kind of thing."""
        kinds = {own.quantity.removeprefix("surface ") for own in (self, other)}
        if len(kinds - {"declared"}) > 1 or kinds == {"declared", "radiance"}:
            return None
        # Rounded, so that an offset of whole counts comes out whole.
        return float(f"{self.scale / other.scale:.7g}"), float(f"{(self.offset - other.offset) / other.scale:.7g}")


def units(scale: float | None, offset: float | None, quantity: str) -> Units | None:
    valid = scale is not None and 0 < scale < math.inf and math.isfinite(offset or 0)
    return Units.model_validate({"scale": scale, "offset": offset or 0, "quantity": quantity}) if valid else None


@dataclass(frozen=True)
class BandFacts:
    name: str  # its role, such as nir, where it has one
    number: str | None = None  # on its sensor, such as b8a
    units: Units | None = None
    nodata: float | None = None
    # A quality layer's `values` or `bits` that mark clouds and their shadows.
    clouds: Mapping[str, Sequence[int]] | None = None
    measured: bool = True  # else it is used only if the recipe asks for it


@dataclass(frozen=True)
class Description:
    bands: Sequence[BandFacts]
    sensor: str | None = None
    date: str | None = None  # as 2023-06-01
    sun_elevation: float | None = None  # degrees


def number_in(text: str | None, pattern: str = r"(.+)") -> float | None:
    """The number that the pattern's group finds, if it finds one."""
    try:
        found = float(match[1]) if (match := re.search(pattern, text or "", re.IGNORECASE)) else math.nan
    except ValueError:
        return None
    return found if math.isfinite(found) else None


def date_in(text: str | None, before: str = "") -> str | None:
    match = re.search(before + r"((?:19|20)\d\d)-?([01]\d)-?([0-3]\d)", text or "", re.IGNORECASE)
    return "-".join(match.groups()) if match else None


def band_numbers(path: str, names: Sequence[str]) -> list[str | None]:
    """Each band's number on its sensor: by the name of a file of one band, else by the bands' own names."""
    found = band_in_file_name(path) if len(names) == 1 else None
    return [vendor_number(found[1] if found and vendor_number(found[1]) else name) for name in names]


def in_band_order(paths: Sequence[str]) -> list[str]:
    """Files of numbered bands by number, and then the rest."""

    def order(path: str) -> tuple[int, str, str]:
        number = band_numbers(path, [""])[0] or "b999"
        return int(number.strip("ab")), number, path

    return sorted(paths, key=order)


def grouped(paths: Sequence[str], product: Callable[[str], object]) -> list[list[str]]:
    groups: dict[object, list[str]] = {}
    for path in paths:
        groups.setdefault(product(path), []).append(path)
    return list(groups.values())
