"""The classes of a map: their codes, names and colours."""

import colorsys
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated

from pydantic import Field

from tiledclass.errors import listing, warn
from tiledclass.io.labels.class_values import Value, clean, identity
from tiledclass.io.settings import ClassStyle
from tiledclass.spec import Spec, as_list

_USUAL = {
    "water|river|lake|sea$": "#3b7dd8",
    "forest|tree|wood": "#1b6b35",
    "grass|herb|meadow|pasture|veget": "#9ccf5a",
    "shrub|scrub": "#8a8f3c",
    "crop|agri|field|farm": "#f0d34f",
    "build|urban|develop|roof|house": "#d1453b",
    "road|street|asphalt|pave": "#5b5b66",
    "soil|bare|barren|sand|sediment|^land$": "#cfa676",
    "shadow": "#1c1c28",
    "^other$|background|cloud|snow": "#e3e3e3",
}
_DISTINCT = "#e69f00 #cc3d6b #007f5f #a6d854 #3b7dd8 #8e5fc4 #66d2e0 #8c564b #f2e64b #f5a3c7 #5b5b66"


class MapClass(Spec):
    code: Annotated[int, Field(gt=-(2**31), lt=2**31)]
    name: str
    color: Annotated[str, Field(pattern=r"^#[0-9a-f]{6}$")]
    value: int | str  # in the labels
    merged: list[int | str] | None = None  # further values in the labels that are this class
    label_codes: list[int] | None = None  # the numbers that the labels give it, where the map has another

    @property
    def values(self) -> list[Value]:
        return [self.value, *(self.merged or ())]

    @property
    def rgb(self) -> tuple[int, ...]:
        return tuple(bytes.fromhex(self.color[1:]))


def build_legend(
    values: Iterable[Value],
    styles: Mapping[str, ClassStyle],
    colors: Mapping[Value, str],
    names: Mapping[Value, str],
    pinned: Mapping[Value, int] | None = None,
) -> list[MapClass]:
    """By code. Unless `pinned`, integers keep theirs, and texts take the free ones from 1 up, in sorted order."""
    distinct = {identity(value): value for value in reversed(list(values))}
    styled = {identity(key): style for key, style in styles.items()}
    if unused := [key for key in styles if identity(key) not in distinct]:
        warn(f"classes lists {listing(unused)}, which the labels lack. They have: {listing(distinct.values())}.")
    given = {identity(value): code for value, code in (pinned or {}).items()}
    given |= {key: style.code for key, style in styled.items() if style.code is not None}
    by_code: dict[int, list[Value]] = {}
    for key, value in distinct.items():
        if isinstance(code := given.get(key, value), int):
            by_code.setdefault(code, []).append(value)
    texts = sorted(
        (v for key, v in distinct.items() if not isinstance(given.get(key, v), int)), key=lambda v: str(v).casefold()
    )
    free = [code for code in range(1, len(distinct) + 1) if code not in by_code]
    by_code |= {code: [text] for code, text in zip(free, texts, strict=False)}
    taken = {*colors.values(), *(style.color for style in styles.values())}
    legend = []
    for code, own in sorted(by_code.items()):
        value, *merged = own = sorted(own, key=lambda v: (v != code, str(v).casefold()))
        chosen = [styled.get(identity(v), ClassStyle()) for v in own]
        name = next((style.name for style in chosen if style.name), " + ".join(names.get(v) or str(v) for v in own))
        name = name if name.isprintable() else str(clean(name))
        color = next((style.color for style in chosen if style.color), colors.get(value)) or _free_color(name, taken)
        taken.add(color)
        legend.append(MapClass(code=code, name=name, color=color, value=value, merged=merged or None))
    for name, count in Counter(entry.name for entry in legend).items():
        if count > 1:
            warn(f"{count} classes are named {name}, and are kept apart. To merge them, give them one code in classes.")
    return legend


def _free_color(name: str, taken: set[str | None]) -> str:
    suited = [color for pattern, color in _USUAL.items() if re.search(pattern, name, re.IGNORECASE)]
    for color in suited + _DISTINCT.split():
        if color not in taken:
            return color
    step = len(taken)
    rgb = colorsys.hsv_to_rgb(step * 0.618034 % 1, 0.45 + step % 3 * 0.2, 0.95 - step % 4 * 0.15)
    return "#{:02x}{:02x}{:02x}".format(*(int(255 * part) for part in rgb))


def find_class(legend: Sequence[MapClass], wanted: Value, by: Sequence[str] = ("values", "name", "code")) -> int | None:
    """The index of a class, by its value in the labels, else its name, else its code."""
    key = identity(wanted)
    for attribute in by:
        for index, entry in enumerate(legend):
            if key in map(identity, as_list(getattr(entry, attribute))):
                return index
    return None


def with_label_codes(legend: Sequence[MapClass], codes: Mapping[Value, int]) -> list[MapClass]:
    """Remember how the labels number their classes, if the map does it otherwise."""
    known = {identity(value): code for value, code in codes.items()}
    own = [sorted({known[key] for key in map(identity, entry.values) if key in known}) for entry in legend]
    if all(numbers in ([], [entry.code]) for numbers, entry in zip(own, legend, strict=True)):
        return list(legend)
    return [
        entry.model_copy(update={"label_codes": numbers or None}) for numbers, entry in zip(own, legend, strict=True)
    ]


def find_classes(
    legend: Sequence[MapClass], values: Sequence[Value], names: Mapping[Value, str]
) -> tuple[list[int | None], bool]:
    """The index of each class of a reference, and whether it was found by the training labels' own numbers."""
    usual = [find_class(legend, value) for value in values]
    readings = [[find_class(legend, value, [by]) for value in values] for by in ("values", "name", "code")]
    if whole := [own for own in readings if None not in own]:  # one reading for all of them, where there is one
        usual = whole[0]
        if None not in readings[2] and usual != readings[2]:
            warn("The reference's numbers are read as the labels' values, but could be the map's codes. Use names.")
    by_name = [find_class(legend, names[value], ("values", "name")) if value in names else None for value in values]
    by_number = [find_class(legend, value, ["label_codes"]) for value in values]
    by_value = any(find_class(legend, value, ["values"]) is not None for value in values)
    if by_name.count(None) < (1 if by_value else len(values)):
        return by_name, False
    if not by_value and by_number.count(None) <= min(usual.count(None), len(values) - 1):
        return by_number, True
    return usual, False


def map_type(legend: Sequence[MapClass]) -> tuple[str, int]:
    """The narrowest data type for the codes, and a nodata value that no class uses."""
    codes = {entry.code for entry in legend}
    for dtype, top in (("uint8", 255), ("uint16", 65535)):
        if min(codes) >= 0 and max(codes) <= top and not codes >= {0, top}:
            return dtype, top if 0 in codes else 0
    return "int32", -(2**31)
