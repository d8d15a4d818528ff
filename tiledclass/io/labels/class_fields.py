"""Finding the field that holds the class, and those that hold its code, name and colour."""

import re
from collections.abc import Sequence
from typing import Any

from tiledclass.errors import InputError, listing, suggest
from tiledclass.io.labels.class_values import Value, clean, identity

Fields = dict[str, list[Any]]

_CLASS_FIELD = re.compile(r"class|klass|clase|label|cover|landuse|lulc|categor|^(lc|type|code|cat)($|_)", re.IGNORECASE)
# A table of check points often has the map's own answer beside the truth.
_TRUTH_FIELD = re.compile(
    r"truth|^(ref(erence)?|true|actual|observed|gt)_?(class|label|cover|code|lc)?$", re.IGNORECASE
)
_MAP_FIELD = re.compile(
    r"^(classified|rastervalu|strat(um|a)|sample_?1|(map(ped)?|pred\w*?)_?(class|label|code)?)$", re.I
)
_BOOKKEEPING = re.compile(
    r"^(fid|o?g[cr]_fid|object_?id|gid|shape_(area|len.*)|area|perimeter|tessellate|extrude|visibility"
    r"|draworder|altitudemode|icon"
    r"|red|green|blue|count|system:index)$",
    re.IGNORECASE,
)


class SeveralFields(InputError):
    def __init__(self, message: str, classes: dict[str, int] | None = None) -> None:
        super().__init__(message)
        self.classes = classes or {}  # how many each field has


def find_field(path: str, fields: Fields, wanted: str, key: str) -> str:
    for name in (wanted, *fields):
        if name in fields and name.casefold() == wanted.strip().casefold():
            return name
    choices = suggest(wanted, fields) if fields else "It has no fields."
    raise InputError(f"{key} '{wanted}' is not in {path}. {choices}")


def names_a_class(field: str) -> bool:
    return bool(_CLASS_FIELD.search(field))


def names_the_truth(field: str) -> bool:
    return bool(_TRUTH_FIELD.search(field))


def _partition(values: list[Any]) -> tuple[int, ...] | None:
    """Which features share a value; None if the field cannot hold classes."""
    distinct = set(values)
    if any(isinstance(value, float) and value == value and not value.is_integer() for value in distinct):
        return None
    keys = {value: identity(value) for value in distinct if value == value}
    numbers: dict[Any, int] = {None: -1}
    found = tuple(numbers.setdefault(keys.get(value), len(numbers)) for value in values)
    return found if len(numbers) > 1 else None


def guess_field(path: str, fields: Fields, key: str, identifiers: bool = True) -> str | None:
    """The only plausible field; None if there is none. Fields that group the features alike count as one."""
    usable = {
        n: v for n, v in fields.items() if not _BOOKKEEPING.match(n) and not any(isinstance(i, list) for i in v[:1])
    }
    if key == "validation":
        usable = {n: v for n, v in usable.items() if not _MAP_FIELD.search(n) or names_the_truth(n)} or usable
    partitions = {name: found for name, values in usable.items() if (found := _partition(values))}
    varied = {name: found for name, found in partitions.items() if max(found) > 1}
    # A field with a new value for every feature is an identifier, unless nothing else is left.
    repeating = {name: found for name, found in varied.items() if max(found) < sum(i > 0 for i in found)}
    # GRASS calls its serial number cat, and others call theirs class_id.
    serials = [
        n for n in varied if is_serial(fields[n]) and re.search(r"(?i)^cat_?\d*$" + "|id$" * (len(fields[n]) > 12), n)
    ]
    if repeating:
        partitions, varied = (
            {n: found for n, found in own.items() if n not in serials} for own in (partitions, varied)
        )
    few = {name: found for name, found in varied.items() if identifiers and len(found) <= 12}
    truths = {name: found for name, found in partitions.items() if key == "validation" and names_the_truth(name)}
    for candidates in (
        {name: found for name, found in truths.items() if name in repeating or len(found) <= 12},
        {name: found for name, found in varied.items() if names_a_class(name)},
        {name: found for name, found in partitions.items() if names_a_class(name)},
        repeating,
        {name: found for name, found in few.items() if any(isinstance(identity(v), str) for v in fields[name])},
        few,
    ):
        if len(set(candidates.values())) > 1:
            raise SeveralFields(
                f"Several fields of {path} could hold the class: {listing(candidates)}. Choose one with {key}.field.",
                {name: max(found) for name, found in candidates.items()},
            )
        if candidates:
            return max(candidates, key=lambda name: any(isinstance(identity(v), str) for v in fields[name][:100]))
    return None


def is_serial(values: Sequence[Any]) -> bool:
    """Whether each feature has a whole number of its own."""
    numbers = [clean(value) for value in values]
    return len(numbers) > 1 and len(set(numbers)) == len(numbers) and all(isinstance(own, int) for own in numbers)


def by_class(column: Sequence[Any], indices: Sequence[int], values: Sequence[Value]) -> dict[Value, Value] | None:
    """Each class's entry in a field, if all of its features agree. `indices` are the features' classes."""
    found: dict[Value, Value] = {}
    for index, raw in dict.fromkeys(zip(indices, map(_hashable, column), strict=True)):
        if (
            index >= 0
            and (own := clean(raw)) is not None
            and identity(found.setdefault(values[index], own)) != identity(own)
        ):
            return None
    return found


def _hashable(value: Any) -> Any:
    return str(value) if hasattr(value, "__len__") else None if value != value else value


def companions(
    fields: Fields, indices: Sequence[int], values: Sequence[Value], kind: type
) -> dict[str, dict[Value, Any]]:
    """The fields that tell the classes apart just as the class field does, by numbers or by texts."""
    found = {}
    for name, column in fields.items():
        # Where each class has one feature, any field would seem to.
        if not _BOOKKEEPING.match(name) and (names_a_class(name) or len(indices) > len(values)):
            own = by_class(column, indices, values) or {}
            if len(set(own.values())) == len(values) and all(isinstance(entry, kind) for entry in own.values()):
                found[name] = own
    return {name: own for name, own in found.items() if names_a_class(name)} or found


def colors_of(fields: Fields, indices: Sequence[int], values: Sequence[Value]) -> dict[Value, str]:
    """From RED, GREEN and BLUE as ArcGIS writes them, or from a field of #rrggbb."""
    columns = {name.lower(): column for name, column in fields.items()}
    wanted = [name for name in ("red", "green", "blue", "color", "colour") if name in columns]
    found = {name: by_class(columns[name], indices, values) or {} for name in wanted}
    colors = {}
    for value in values:
        rgb = [found.get(name, {}).get(value) for name in ("red", "green", "blue")]
        text = str(found.get("color", found.get("colour", {})).get(value)).lower()
        if all(isinstance(part, int) and 0 <= part < 256 for part in rgb):
            colors[value] = "#" + bytes(int(str(part)) for part in rgb).hex()
        elif re.fullmatch("#[0-9a-f]{6}", text):
            colors[value] = text
    return colors if len(set(colors.values())) == len(colors) else {}  # a map needs a colour for each class
