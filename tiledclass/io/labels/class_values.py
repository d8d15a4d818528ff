"""Class values as people type them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

from tiledclass.errors import InputError, listing, warn
from tiledclass.spec import MAX_CLASSES

Value = int | str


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
