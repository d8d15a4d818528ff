"""From a file or a mapping, and overrides, to a valid recipe; or to one message that says what to mend."""

import re
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from tiledclass.errors import InputError, suggest, without_secrets
from tiledclass.features import KINDS
from tiledclass.io.files import read_text
from tiledclass.recipe.schema import Recipe
from tiledclass.recipe.yaml_text import Lines, parse_yaml
from tiledclass.spec import FromFlag, Spec, absolute, canonical
from tiledclass.version import RECIPE_FORMAT, refuse_newer

MAX_BYTES = 2**20
_PACKAGE = Path(__file__).parent.parent
Block = TypeVar("Block", bound=Spec)

# The key that a bare value stands for, when an override reaches inside it.
_BARE = {"scene": "path", "labels": "path", "validation": "path", "classifier": "method", "segmentation": "method"}


@dataclass(frozen=True)
class RecipeSource:
    """Where a recipe came from, to point at its lines."""

    path: str | None = None
    lines: Lines = field(default_factory=dict)

    def error(self, keys: Sequence[str | int], message: str) -> InputError:
        path = tuple(canonical(str(key)) for key in keys)
        line = next((self.lines[path[:n]] for n in range(len(path), 0, -1) if path[:n] in self.lines), None)
        place = f"{self.path}, line {line}: " if line else f"{self.path}: " if self.path else ""
        name = ".".join(map(str, keys))
        return InputError(f"{place}{name}{': ' if name else ''}{message.rstrip('.')}.")


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """From `key.path=value`, each value being YAML."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment} has no key=value. Write it like --set classifier.C=10.")
        overrides[key.strip()] = text if text.startswith(("#", "*")) else parse_yaml(text, f"--set {key}")[0]
    return overrides


def load_recipe(
    recipe: str | Path | Mapping[str, Any] | None, overrides: Mapping[str, Any]
) -> tuple[Recipe, RecipeSource]:
    """`overrides` are keyed by dotted paths; paths among their values start at the working directory."""
    values: Any = deepcopy(dict(recipe)) if isinstance(recipe, Mapping) else {}
    source = RecipeSource()
    if isinstance(recipe, str | Path):
        path = absolute(recipe)
        if not Path(path).is_file() and re.fullmatch(r"[\w-]+", str(recipe)):
            path, overrides = _bundled(str(recipe)), {"output": f"out/{recipe}"} | dict(overrides)
        values, lines = parse_yaml(read_text(path, "recipe", MAX_BYTES), path)
        source, values = RecipeSource(path, lines), {} if values is None else values
        if not isinstance(values, dict):
            raise InputError(f"{path} is not a recipe: it should be keys and values, such as 'scene: image.tif'.")
        if Path(path).parent == _PACKAGE / "recipes":  # their paths start at a clone's recipes folder
            source = RecipeSource(str(_PACKAGE.parent / "recipes" / Path(path).name), lines)
    refuse_newer(values.get("format_version"), RECIPE_FORMAT, source.path or "The recipe")
    values = apply_overrides(values, overrides)
    for key in overrides:  # the file's line no longer says where the value came from
        own = tuple(canonical(part) for part in key.split("."))
        for line in [path for path in source.lines if path[: len(own)] == own]:
            del source.lines[line]
    return validate(Recipe, values, source), source


def _bundled(name: str) -> str:
    """A wheel has them inside the package, and a clone beside it."""
    known = {
        path.stem: path
        for folder in (_PACKAGE.parent / "recipes", _PACKAGE / "recipes")
        for path in folder.glob("*.yaml")
    }
    if name not in known:
        raise InputError(
            f"There is no recipe file {name}, and no bundled recipe of that name. {suggest(name, sorted(known))}"
        )
    return str(known[name])


def apply_overrides(values: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    for key, value in overrides.items():
        values = _assign(values, key.split("."), _from_flag(value), "", key)
    return values


def _from_flag(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _from_flag(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_from_flag(item) for item in value]
    return FromFlag(value) if isinstance(value, str | Path) else value


def _assign(node: Any, keys: list[str], value: Any, parent: str, whole: str) -> Any:
    if not keys:
        return value
    if isinstance(node, list) and parent not in ("scene", "labels", "validation"):
        if not keys[0].isdecimal() or int(keys[0]) >= len(node):
            raise InputError(f"Cannot set {whole}: {parent} is a list, so give a position from 0 to {len(node) - 1}.")
        return [_assign(item, keys[1:], value, "", whole) if i == int(keys[0]) else item for i, item in enumerate(node)]
    if not isinstance(node, dict):
        node = {} if node is None else {_BARE.get(parent, "kind"): node}
    key = next((own for own in node if canonical(str(own)) == canonical(keys[0])), keys[0])
    return node | {key: _assign(node.get(key), keys[1:], value, canonical(keys[0]), whole)}


def validate(block: type[Block], values: Any, source: RecipeSource | None = None, prefix: Sequence[str] = ()) -> Block:
    source = source or RecipeSource()
    try:
        return block.model_validate(values, context={"base": Path(source.path).parent if source.path else None})
    except ValidationError as error:
        # A misspelt key explains a missing one; in a union, the deepest complaint is the telling one.
        problem = min(error.errors(), key=lambda p: (p["type"] != "extra_forbidden", -len(p["loc"])))
        keys, owner = _follow(block, problem["loc"])
        raise source.error([*prefix, *keys], _reword(problem, owner)) from None


def _blocks(annotation: Any) -> Iterator[type[Spec]]:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, Spec):
        yield annotation
    for inner in get_args(annotation):
        yield from _blocks(inner)


def _follow(block: type[Spec], location: Sequence[str | int]) -> tuple[list[str | int], type[Spec]]:
    """The keys without pydantic's names for the arms of unions, and the block that the last one is in."""
    kinds = {kind.model_fields["kind"].default: kind for kind in KINDS}
    keys: list[str | int] = []
    inner: list[type[Spec]] = [block]
    for key in location:
        if len(inner) > 1 and key in kinds:
            inner = [kinds[key]]
        elif isinstance(key, int):
            keys += [key] if inner else []  # of a list of blocks; a bare value is a list too
        elif inner:
            keys.append(key)
            block = inner[0]
            fields = {own.alias or name: own for name, own in block.model_fields.items()}
            inner = list(_blocks(fields[key].annotation)) if key in fields else inner
    return keys, block


def _reword(problem: Any, owner: type[Spec]) -> str:
    kind, given, context = problem["type"], problem["input"], problem.get("ctx", {})
    if kind == "extra_forbidden":
        keys = [own.alias or name for name, own in owner.model_fields.items()]
        return f"unknown key. {suggest(problem['loc'][-1], keys)}"
    if kind == "missing":
        flag = ", or give --scene" if problem["loc"] == ("scene",) else ""
        return f"is required; add it{flag}" if isinstance(problem["loc"][-1], str) else "needs more values"
    if kind in ("literal_error", "union_tag_invalid"):
        choices = re.findall(r"\w+", str(context.get("expected") or context["expected_tags"]).replace(" or ", " "))
        wrong = str(context.get("tag", given))[:60]
        if kind == "union_tag_invalid" and re.fullmatch(r"nd[vwb]i|brightness|(log|nd)\(.*", wrong):
            return f"{wrong} is a channel, which a feature reads. Write {{kind: spectral, bands: [{wrong}]}}"
        return f"'{wrong}' is not valid. {suggest(wrong, choices)}"
    if kind == "union_tag_not_found":
        return "needs a kind, as in {kind: haralick}"
    if kind == "value_error":
        return str(context["error"])
    message = "should be keys and values" if kind in ("model_type", "model_attributes_type") else problem["msg"]
    return (
        f"{message.removeprefix('Input ').split(', unable to')[0].replace(' after validation', '')}, "
        f"but is {without_secrets(str(given))[:60]!r}"
    )
