"""recipe.yaml: the recipe with every default resolved."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tiledclass.errors import without_secrets
from tiledclass.features.stack import FeatureStack
from tiledclass.io.files import content_digest, read_record, write_file
from tiledclass.io.stores.folder import OutputFolder
from tiledclass.io.stores.outputs import WORK
from tiledclass.objects.settings import Segmentation
from tiledclass.plan.plan import FeaturePlan, Plan
from tiledclass.recipe.yaml_text import format_yaml

HEADER = """\
# The recipe of this folder, with every default resolved. Running it gives the same map.
# Searched parameters stand as they were chosen, on all the labels. The hold-out, and probabilities,
# then differ a little. For an accuracy that owes nothing to them, set them to auto again.
"""


def write_resolved(
    folder: OutputFolder,
    plan: FeaturePlan,
    stack: FeatureStack,
    segmentation: Segmentation | None,
    classifier: Mapping[str, object],
    samples: int | None,
) -> None:
    recipe, scene = plan.recipe, plan.scenes[0]
    values: dict[str, Any] = recipe.plain()
    values["scene"] |= {"bands": {band.name: band.number for band in scene.bands}}
    values["scene"] |= {"pansharpen": bool(scene.settings.pansharpen)} if scene.pan else {}
    for block in (values["scene"], *(more["scene"] for more in values["training"])):
        if not block["exclude"]:
            del block["exclude"]
    values["features"] = [feature.plain() for feature in stack.features]
    values["normalize"] = recipe.normalization
    values["smoothing"] = plan.smoothing.plain()
    values["validation"]["gap"] = plan.gap
    values["classifier"] |= classifier
    if values["classifier"].get("vectors", "all") != "all":
        values["classifier"]["multiclass"] = "one_against_rest"
    if plan.default_classifier and samples is None:  # it still waits for the labels
        values["features"] = [feature.model_dump(mode="json", exclude_unset=True) for feature in recipe.features or ()]
        values["classifier"] = recipe.classifier.model_dump(mode="json", exclude_unset=True)
        if plan.default_samples and recipe.labels:
            del values["labels"]["samples"]
    if recipe.scene.nodata is not None:
        values["scene"]["nodata"] = recipe.scene.nodata  # JSON has no NaN
    if len(recipe.scene.path) == 1:
        values["scene"]["path"] = recipe.scene.path[0]
    if segmentation:
        values["segmentation"] = {
            n: v[0] if isinstance(v, list) and n != "bands" else v for n, v in segmentation.plain().items()
        }
    if isinstance(plan, Plan):
        values["labels"]["samples"] = samples
        values["labels"] |= {"field": plan.labels[0].class_field} if plan.labels[0].class_field else {}
        values["labels"] |= {"outside": plan.learns_outside} if scene.mask or recipe.scene.window else {}
        values["classes"] = {
            value: {"name": entry.name, "code": entry.code, "color": entry.color}
            for entry in plan.legend
            for value in entry.values
        }
    text = HEADER + format_yaml(
        {key: _public(values[key]) for key in type(recipe).model_fields if values.get(key) not in (None, [], {})}
    )
    _write_beside_users(folder, text, plan.source.path)


def _public(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _public(own) for key, own in value.items()}
    return (
        list(map(_public, value))
        if isinstance(value, list)
        else without_secrets(value)
        if isinstance(value, str)
        else value
    )


def _write_beside_users(folder: OutputFolder, text: str, running: str | None) -> None:
    """A recipe.yaml that the user wrote, edited or is running stays, and ours takes another name."""
    earlier = read_record(folder.path / WORK / "recipes.json")  # where release 1.0 recorded its own
    for name in ("recipe.yaml", "recipe.resolved.yaml", *(f"recipe.resolved-{n}.yaml" for n in range(2, 1000))):
        path = folder.path / name
        if path.is_file() and path.read_bytes() == text.encode():
            return
        ours = folder.is_untouched(name) or (path.is_file() and earlier.get(name) == content_digest([path]))
        if not os.path.lexists(path) or (
            ours and not (running and Path(running).exists() and path.samefile(Path(running)))
        ):
            write_file(folder.stage(name), text)
            return
