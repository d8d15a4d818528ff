"""Class values as people type them, and finding the field that holds them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

from tiledclass.errors import InputError, listing, suggest, warn
from tiledclass.spec import MAX_CLASSES

Value = int | str

_CLASS_FIELD = re.compile(r"class|klass|clase|label|cover|landuse|lulc|categor|^(lc|type|code|cat)($|_)", re.IGNORECASE)
# A table of check points often has the map's own answer beside the truth.
_TRUTH_FIELD = re.compile(
    r"truth|^(ref(erence)?|true|actual|observed|gt)_?(class|label|cover|code|lc)?$", re.IGNORECASE
)
_MAP_FIELD = re.compile(
    r"^(classified|rastervalu|strat(um|a)|sample_?1|(map(ped)?|pred\w*?)_?(class|label|code)?)$", re.I
)
_BOOKKEEPING = re.compile(
    r"^(fid|o?g[cr]_fid|object_?id|gid|shape_(area|len.*)|area|perimeter|tessellate|extrude|visibility|draworder|altitudemode|icon)$",
    re.IGNORECASE,
)


def clean(raw: Any) -> Value | None:
    """Whole numbers however written become integers, blanks None, and the rest tidy text."""
    if raw is None or raw != raw:
        return None
    text = " ".join("".join(c if c.isprintable() else " " for c in unicodedata.normalize("NFC", str(raw))).split())
    if match := re.fullmatch(r"([+-]?\d{1,9})([.,]0*)?", text):
        return int(match[1])
    return text or None


def identity(value: Any) -> Value | None:
    """Equal for spellings of one class."""
    value = clean(value)
    if not isinstance(value, str):
        return value
    return unicodedata.normalize("NFKC", value).casefold().rstrip(".") or value


def check_count(count: int, path: str) -> None:
    if count > MAX_CLASSES:
        raise InputError(f"{path} has over {MAX_CLASSES:,} classes, the limit. Are its values really class codes?")


def classes_of(path: str, raw: Sequence[Any], nodata: Any = None) -> tuple[list[Value], list[int]]:
    """The classes in order, and each feature's index among them, or -1."""
    spellings: dict[Value, Counter[Any]] = {}
    tally = Counter(None if item != item else item for item in raw)
    for item, count in tally.items():
        if (key := identity(item)) is not None and key != identity(nodata):
            spellings.setdefault(key, Counter())[item if isinstance(key, str) else key] += count
    check_count(len(spellings), path)
    textual = any(isinstance(key, str) for key in spellings)
    keys = sorted(spellings, key=str) if textual else sorted(spellings)
    names = [clean(min(spellings[key].items(), key=lambda seen: (-seen[1], str(seen[0])))[0]) for key in keys]
    for key, name in zip(keys, names, strict=True):
        if len(spellings[key]) > 1:
            warn(f"In {path}, the spellings {listing(map(repr, spellings[key]))} are one class, '{name}'.")
    position = {key: index for index, key in enumerate(keys)}
    index_of = {item: position.get(identity(item), -1) for item in tally}  # type: ignore[arg-type]
    return [str(name) if textual else name for name in names], [index_of.get(item, -1) for item in raw]  # type: ignore[misc]


def find_field(path: str, fields: dict[str, list[Any]], wanted: str, key: str) -> str:
    for name in (wanted, *fields):
        if name in fields and name.casefold() == wanted.strip().casefold():
            return name
    choices = suggest(wanted, fields) if fields else "It has no fields."
    raise InputError(f"{key}.field '{wanted}' is not in {path}. {choices}")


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


def guess_field(path: str, fields: dict[str, list[Any]], key: str, identifiers: bool = True) -> str | None:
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
            raise InputError(
                f"Several fields of {path} could hold the class: {listing(candidates)}. Choose one with {key}.field."
            )
        if candidates:
            return max(candidates, key=lambda name: any(isinstance(identity(v), str) for v in fields[name][:100]))
    return None
