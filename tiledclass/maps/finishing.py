"""What a recipe asks of the finished map: a least patch size, and further outputs."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from tiledclass.errors import InputError
from tiledclass.spec import OneOrMore

_SQUARE_METRES = {"m2": 1.0, "ha": 1e4, "km2": 1e6}
_AREA = re.compile(r"(\d+\.?\d*(?:e[+-]?\d)?|\.\d+) ?(m2|ha|km2|px|pixels?)?")


def _area(value: Any) -> str:
    text = str(value).strip().lower().replace("²", "2").replace("^", "")
    if not _AREA.fullmatch(text) or len(text) > 30:
        raise ValueError("must be an area such as 0.5 ha or 20 m2, or a number of pixels")
    return text


MinArea = Annotated[int | str, BeforeValidator(_area)]
Outputs = Annotated[list[Literal["probabilities", "polygons"]], OneOrMore]


def least_pixels(min_area: int | str | None, pixel_area: float | None, scene: str) -> int:
    if not (match := _AREA.fullmatch(str(min_area))):
        return 0
    if match[2] not in _SQUARE_METRES:
        return math.ceil(float(match[1]))
    if not pixel_area:
        raise InputError(f"The pixels of {scene} have no one area on the ground. Give min_area as a number of pixels.")
    return math.ceil(round(float(match[1]) * _SQUARE_METRES[match[2]] / pixel_area, 6))
