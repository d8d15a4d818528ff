"""YAML 1.2 in and out, with limits, and with the line of every key."""

import io
import warnings
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, SequenceNode

from tiledclass.errors import InputError
from tiledclass.spec import canonical

MAX_VALUES = 100_000
MAX_DEPTH = 20
Lines = dict[tuple[str, ...], int]


def parse_yaml(text: str, source: str) -> tuple[Any, Lines]:
    """The values, and the line of each path of keys."""
    lines: Lines = {}
    text = text.replace("\xa0", " ")  # pasted from a page or a word processor
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _walk(YAML(typ="safe", pure=True).compose(text), (), lines, [MAX_VALUES], source)
            return YAML(typ="safe", pure=True).load(text), lines
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{source} is nested over the limit of {MAX_DEPTH} levels. Is it a recipe?") from None
    except (YAMLError, ValueError, TypeError, LookupError, AssertionError) as error:
        raise InputError(_explain(error, text, source)) from None


def _walk(node: Any, path: tuple[str, ...], lines: Lines, budget: list[int], source: str) -> None:
    """Aliases are followed, so the count is of what the recipe would expand to."""
    budget[0] -= 1
    if budget[0] < 0 or len(path) > MAX_DEPTH:
        raise InputError(
            f"{source} expands to over {MAX_VALUES:,} values or {MAX_DEPTH} levels, the limits. "
            "Remove its nested aliases."
        )
    if isinstance(node, SequenceNode):
        for index, item in enumerate(node.value):
            lines[(*path, str(index))] = item.start_mark.line + 1
            _walk(item, (*path, str(index)), lines, budget, source)
    elif isinstance(node, MappingNode):
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key.value, str):
                raise InputError(f"{source}, line {line}: a key must be a plain word.")
            if (own := (*path, canonical(key.value))) in lines:
                raise InputError(
                    f"{source}, line {line}: '{key.value}' is repeated from line {lines[own]}. Keep one of them."
                )
            lines[own] = line
            _walk(value, own, lines, budget, source)


def _explain(error: Exception, text: str, source: str) -> str:
    mark = getattr(error, "problem_mark", None)
    problem = getattr(error, "problem", None) or " ".join(str(error).split())[:200]
    line = (text.split("\n")[mark.line : mark.line + 1] or [""])[0] if mark else ""
    remedy = "Check the indentation, brackets and quotes there."
    if "\t" in line:
        problem, remedy = "YAML does not allow tabs here", "Indent with spaces."
    elif "\\" in line and '"' in line:
        remedy = "In double quotes a backslash is an escape, so put the path in single quotes."
    return f"{source}{f', line {mark.line + 1}' if mark else ''}: {problem}. {remedy}"


def format_yaml(values: Any) -> str:
    yaml, stream = YAML(typ="safe", pure=True), io.StringIO()
    yaml.default_flow_style, yaml.width, yaml.allow_unicode = None, 4096, True
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.dump(values, stream)
    return stream.getvalue()


def format_value(value: Any) -> str:
    """On one line, quoted wherever YAML would take it for something else."""
    yaml, stream = YAML(typ="safe", pure=True), io.StringIO()
    yaml.default_flow_style, yaml.width, yaml.allow_unicode = True, 10**6, True
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump([value], stream)
    return stream.getvalue().strip()[1:-1]
