"""The recipe's JSON Schema, with the shorthands that the recipe reader accepts."""

import ast
import inspect
from itertools import pairwise
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from tiledclass.recipe.schema import Recipe
from tiledclass.spec import Spec, as_list, auto_or_list

_TEXT = {"type": "string"}
_BARE_PATHS = ("SceneSettings", "LabelSettings", "ValidationSettings", "ClassStyle")


def descriptions(block: type[Spec]) -> dict[str, str]:
    """The docstring of each key. pydantic could read them, but would do so at every start."""
    found = {}
    for owner in reversed([own for own in block.__mro__ if issubclass(own, Spec)]):
        for first, second in pairwise(ast.parse(inspect.getsource(owner)).body[0].body):  # type: ignore[attr-defined]
            match first, second:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    found[block.model_fields[name].alias or name] = " ".join(text.split())
    return found


class _Generator(GenerateJsonSchema):
    def model_schema(self, schema: Any) -> dict[str, Any]:
        block = super().model_schema(schema)
        for key, text in descriptions(schema["cls"]).items():
            block["properties"][key]["description"] = text
        return block

    def function_before_schema(self, schema: Any) -> dict[str, Any]:
        inner, function = super().function_before_schema(schema), schema["function"]["function"]
        if function not in (as_list, auto_or_list):
            return inner
        items = [own["items"] for own in inner.get("anyOf", [inner]) if "items" in own]
        return {"anyOf": [*inner.get("anyOf", [inner]), *items, *[{"const": "auto"}] * (function is auto_or_list)]}

    def tagged_union_schema(self, schema: Any) -> dict[str, Any]:
        return {"anyOf": super().tagged_union_schema(schema)["oneOf"]}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def json_schema() -> dict[str, Any]:
    schema = Recipe.model_json_schema(schema_generator=_Generator)
    for name, block in schema["$defs"].items():
        word = block["properties"].get("kind") or block["properties"].get("method")
        bare: list[Any] = (
            [{key: word[key] for key in ("enum", "const") if key in word}] if word else [_TEXT] * (name in _BARE_PATHS)
        )
        if word and "const" in word:
            block["required"] = ["kind"]
        if name == "SceneSettings":
            bare.append({"type": "array", "items": _TEXT})
        if bare:
            schema["$defs"][name] = {"description": block["description"], "anyOf": [block, *bare]}
    return {"$schema": _Generator.schema_dialect, **schema}
