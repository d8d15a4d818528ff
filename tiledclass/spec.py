"""The base of every block of settings in a recipe."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator

from tiledclass.errors import InputError

MAX_WINDOW = 255
MAX_CLASSES = 1000

_SPELLINGS = {"colour": "color", "normalised_difference": "normalized_difference"}


def canonical(word: str) -> str:
    """Keys and choices ignore case, hyphens and British spelling."""
    word = word.strip().lower().replace("-", "_").replace(" ", "_")
    return _SPELLINGS.get(word, word)


def _choices(annotation: Any) -> set[Any]:
    if get_origin(annotation) is Literal:
        return set(get_args(annotation))
    return {choice for inner in get_args(annotation) for choice in _choices(inner)}


def _as_choice(value: Any, choices: set[Any]) -> Any:
    if isinstance(value, list):
        return [_as_choice(item, choices) for item in value]
    return canonical(value) if isinstance(value, str) and canonical(value) in choices else value


class Spec(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    bare: ClassVar[str] = ""  # the key that a bare word stands for

    @classmethod
    def shorthand(cls, value: Any) -> Any:
        """The mapping that a bare value stands for."""
        return {cls.bare: value} if cls.bare and isinstance(value, str) else value

    @model_validator(mode="before")
    @classmethod
    def _respell(cls, data: Any) -> Any:
        data = cls.shorthand(data)
        if not isinstance(data, dict):
            return data
        names = {canonical(field.alias or name): name for name, field in cls.model_fields.items()}
        clean: dict[Any, Any] = {}
        for key, value in data.items():
            name = names.get(canonical(str(key)))
            if name is None:
                clean[key] = value
                continue
            field = cls.model_fields[name]
            if (field.alias or name) in clean:
                raise ValueError(f"'{key}' is given twice; keep one")
            if value is not None or field.is_required():  # a key left empty takes its default
                clean[field.alias or name] = _as_choice(value, _choices(field.annotation))
        return clean

    def plain(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


def _odd(window: int) -> int:
    if window > MAX_WINDOW:
        raise ValueError(f"{window} is over the limit of {MAX_WINDOW} pixels; use a smaller window")
    if window % 2 == 0:
        raise ValueError(f"{window} is even, but a window needs a centre; use {window - 1} or {window + 1}")
    return window


def as_list(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


def auto_or_list(value: Any) -> Any:
    return None if isinstance(value, str) and canonical(value) == "auto" else as_list(value)


class FromFlag(str):
    """A value from the command line: as a path it starts at the working directory, not at the recipe."""


def is_address(text: str) -> bool:
    """Such as tcp://host:8786, host:8786, or GDAL's name for a subdataset."""
    return bool(re.match(r"\w+://|[A-Z][A-Z0-9_]+:|[\w.-]{2,}:\d+$", text))


def absolute(value: Any, base: Path | None = None) -> str:
    text = os.fspath(value) if isinstance(value, os.PathLike) else str(value).strip()
    if not text or len(text) > 4000 or isinstance(value, dict | list | bool | type(None)):
        raise InputError(f"{text[:60]!r} is not a path; give the name of a file or folder")
    if re.search(r"[\x00-\x1f]", text):
        raise InputError(
            "the path holds a control character; in double quotes a backslash is an escape, so use single ones"
        )
    if is_address(text):
        return text
    base = Path.cwd() if base is None or isinstance(value, FromFlag) else base
    # os.path, as pathlib raises on an unknown user's home and on a name that is too long.
    paths = [base / os.path.expanduser(form) for form in (text, text.replace("\\", "/"))]  # noqa: PTH111
    return os.path.normpath(paths[0] if os.path.exists(paths[0]) else paths[1])  # noqa: PTH110


def _file_path(value: Any, info: ValidationInfo) -> str:
    return absolute(value, (info.context or {}).get("base"))


FilePath = Annotated[str, BeforeValidator(_file_path)]
# Marks a list that may be written as its only item.
OneOrMore = BeforeValidator(as_list)
# YAML reads a name such as 2024 as a number.
AsText = BeforeValidator(lambda value: str(value) if isinstance(value, int | float) else value)
Window = Annotated[int, Field(ge=3), AfterValidator(_odd)]
Positive = Annotated[float, Field(gt=0, le=1e12)]
Fraction = Annotated[float, Field(ge=0, le=1)]
BandList = Annotated[list[int | str], OneOrMore, Field(min_length=1)]
