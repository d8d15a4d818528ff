"""`init`: a first recipe for the user's files."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tiledclass.errors import InputError, collect_warnings, listing, warn, without_secrets
from tiledclass.io.labels.class_fields import SeveralFields
from tiledclass.io.scenes.band_names import is_numbered
from tiledclass.io.scenes.opening import cloud_setting
from tiledclass.plan.plan import Plan, make_plan
from tiledclass.recipe.loading import RecipeSource
from tiledclass.recipe.schema import Recipe
from tiledclass.recipe.yaml_text import format_value
from tiledclass.spec import is_address

OPTIONS = """\
# Accuracy is measured by holding out parts of the labels. To measure it on other labels:
# validation: test.gpkg

# Features, classifier and smoothing have tuned defaults. To choose your own:
# features: [spectral, {kind: haralick, window: 7}]
# classifier: {kernel: composite}
# smoothing: {kind: majority, window: 5}

# To classify objects instead of pixels:
# segmentation: {method: mean_shift}
"""


def _path(path: str) -> str:
    """Short if it lies under the working directory, where the recipe is expected to go."""
    inside = not is_address(path) and Path(path).is_relative_to(Path.cwd())
    return os.path.relpath(path) if inside else without_secrets(path)


def _comment(text: str) -> str:
    return "  # " + "".join(character if character.isprintable() else " " for character in text)


def _keys(values: dict[str, object], skip: Sequence[str]) -> list[str]:
    return [f"  {key}: {format_value(value)}" for key, value in values.items() if key not in skip]


def _paths(paths: Sequence[str]) -> str:
    return format_value(_path(paths[0]) if len(paths) == 1 else [_path(path) for path in paths])


def _plan(recipe: Recipe, **labels: object) -> Plan:
    changes = {"compute": recipe.compute.model_copy(update={"store_cube": False})}
    own = recipe.labels and recipe.labels.model_copy(update=labels)
    return make_plan(recipe.model_copy(update={**changes, "labels": own}), RecipeSource())


@collect_warnings()
def starter_recipe(recipe: Recipe) -> str:
    offered = None
    try:
        plan = _plan(recipe)
    except SeveralFields as doubt:
        offered = listing(f"{name} ({count} classes)" for name, count in doubt.classes.items())
        # Of those with the fewest classes, the last: names tend to follow their numbers.
        plan = _plan(recipe, field=min(reversed(doubt.classes), key=doubt.classes.__getitem__))
        warn(f"Several fields could hold the class: {offered}. Check labels.field in the recipe.")
    scene, labels = plan.scenes[0], plan.labels[0]
    if labels.code_field and not plan.label_settings.codes:
        with suppress(InputError):  # some of several files may lack the field
            plan = _plan(plan.recipe, codes=labels.code_field)
    clouds = [band for band in scene.available if band.facts.clouds and not recipe.scene.exclude]
    unnamed = any(map(is_numbered, scene.names))
    lines = [
        "# Save this in the current folder, then: tiledclass run recipe.yaml",
        "scene:",
        f"  path: {_paths(recipe.scene.path)}" + _comment(f"{scene.grid.width} x {scene.grid.height} pixels"),
        *_keys(recipe.scene.model_dump(exclude_defaults=True), ("path", "bands")),
        *(
            f"  exclude: {cloud_setting(band)}" + _comment("Clouds and their shadows. Delete to map them too.")
            for band in clouds[:1]
        ),
        "  bands:"
        + _comment(
            ("The file does not name them all: rename them (red, nir, ...) if you know. " if unnamed else "")
            + "Delete any to leave out."
        ),
        *(f"    {format_value(band.name)}: {band.number}" for band in scene.bands),
        "labels:",
        f"  path: {_paths(plan.label_settings.path)}",
        *(
            [f"  field: {format_value(labels.class_field)}" + _comment(f"of: {offered or listing(labels.fields, 40)}")]
            if labels.class_field
            else []
        ),
        *_keys(plan.label_settings.model_dump(exclude_defaults=True), ("path", "field")),
        "classes:" + _comment("Give two of them one code to merge them."),
        *(
            f"  {format_value(value)}: {format_value({'name': entry.name, 'code': entry.code, 'color': entry.color})}"
            for entry in plan.legend
            for value in entry.values
        ),
        f"output: {format_value(_path(recipe.output))}",
    ]
    return "\n".join(lines) + "\n\n" + OPTIONS
