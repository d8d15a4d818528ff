"""Write docs/recipe.md from the schema."""

from pathlib import Path
from typing import Literal, get_args, get_origin

from tiledclass.features import KINDS
from tiledclass.features.base import PixelFeature
from tiledclass.features.pretrained.feature import Pretrained
from tiledclass.io.settings import ClassStyle, Exclude, LabelSettings, SceneSettings, ValidationSettings
from tiledclass.learn.settings import ClassifierSettings
from tiledclass.maps.smoothing import Smoothing
from tiledclass.maps.veto import Veto
from tiledclass.objects.settings import Segmentation
from tiledclass.recipe.json_schema import descriptions
from tiledclass.recipe.schema import Recipe, TrainingScene
from tiledclass.recipe.yaml_text import format_value
from tiledclass.spec import Spec
from tiledclass.tiling.settings import Compute, JobQueue

BLOCKS = {
    "top level": Recipe,
    "scene": SceneSettings,
    "scene.exclude": Exclude,
    "labels": LabelSettings,
    "training": TrainingScene,
    "validation": ValidationSettings,
    "classes": ClassStyle,
    "segmentation": Segmentation,
    "classifier": ClassifierSettings,
    "veto": Veto,
    "smoothing": Smoothing,
    "compute": Compute,
    "compute.cluster": JobQueue,
}

OPENING = """\
# Recipe reference

<!-- Written by docs/reference.py from the schema. -->

Only `scene` and `labels` are required. Paths in a recipe start at the recipe; paths in flags, at the working directory.
`--set key.path=value` overrides any key, with list positions from 0. A list of one item may be written as that item.

A label's *value* is what your file calls its class, and a class's *code* is its number in the map. A *feature* is one
measurement of each pixel, and the *cube* is all the features of all the pixels. Work is done in square *tiles*.
The *halo* is the margin of neighbouring pixels that the features need round a tile: how far they reach.

```yaml
scene: {path: scene.tif, bands: {red: 1, green: 2, nir: 3}}
labels: {path: labels.gpkg, field: cover}
classes:
  water: {name: lake, color: "#3b7dd8"}
features:
  - spectral
  - {kind: haralick, window: 7, bands: [nir]}
classifier: {kernel: composite, C: [1, 10, 100]}
smoothing: {kind: majority, window: 5}
```

For completion in an editor, save the output of `tiledclass schema` as `recipe.schema.json`, and begin the recipe with
`# yaml-language-server: $schema=recipe.schema.json`.
"""


def choices(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for inner in get_args(annotation) for choice in choices(inner)]


def section(heading, block, skip=()):
    lines = [heading, "", " ".join(line.strip() for line in block.__doc__.splitlines() if line.strip()), ""]
    rows = []
    for name, field in block.model_fields.items():
        if name not in skip:
            plain = field.default is None or isinstance(field.default, Spec) or field.default in ([], {})
            default = "required" if field.is_required() else "" if plain else f"`{format_value(field.default)}`"
            allowed = ", ".join(f"`{choice}`" for choice in choices(field.annotation))
            meaning = descriptions(block)[field.alias or name] + (f" Of: {allowed}." if "," in allowed else "")
            rows.append(f"| `{field.alias or name}` | {default} | {meaning} |")
    lines += ["| key | default | meaning |", "|---|---|---|", *rows, ""] if rows else []
    return "\n".join(lines).replace("L*a*b*", r"L\*a\*b\*").replace("(|a| + |b|)", "(abs(a) + abs(b))")


def reference():
    parts = [OPENING] + [section(f"## {title}", block) for title, block in BLOCKS.items()]
    common = descriptions(PixelFeature)
    shared = "\n".join(f"| `{name}` | {common[name]} |" for name in ("bands", "part", "statistics", "spacing"))
    parts.append(
        "## features\n\nEach entry is a kind's name, or a mapping with `kind`. A kind may appear more than once. "
        "`spectral` and `normalized_difference` are in the `spectral` part by default, and the rest in the `spatial`. "
        "Every kind takes `part`, and all but `zernike` and `shape` take the other three keys:\n\n"
        f"| key | meaning |\n|---|---|\n{shared}\n"
    )
    for kind in KINDS:
        skip = {*common, "kind"} - ({"bands", "statistics", "spacing"} if kind is Pretrained else set())
        parts.append(section(f"### {kind.model_fields['kind'].default}", kind, skip))
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("recipe.md").write_text(reference(), encoding="utf-8")
