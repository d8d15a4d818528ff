"""What a map says of itself in its GeoTIFF tags, so that `assess` understands it wherever it is copied."""

import json
from collections.abc import Mapping, Sequence

from pydantic import ValidationError

from tiledclass.io.grid import Grid
from tiledclass.io.labels.legend import MapClass
from tiledclass.spec import Spec

NAMES_TAG, VALUES_TAG, CODES_TAG, TRAINING_TAG = TAGS = (
    "CLASS_NAMES",
    "CLASS_VALUES",
    "LABEL_CODES",
    "TRAINING_PIXELS",
)


class TrainingPixels(Spec):
    """A few hundred of a scene's labelled pixels, drawn at random. They tell a reference that repeats the labels."""

    height: int
    width: int
    labelled: int
    pixels: list[tuple[int, int]]  # row and column


def map_tags(legend: Sequence[MapClass], training: TrainingPixels | None) -> dict[str, str]:
    tags = {NAMES_TAG: json.dumps({entry.code: entry.name for entry in legend}, ensure_ascii=False)}
    if values := {entry.code: entry.value for entry in legend if entry.value != entry.code}:
        tags[VALUES_TAG] = json.dumps(values, ensure_ascii=False)
    if codes := {entry.code: entry.label_code for entry in legend if entry.label_code is not None}:
        tags[CODES_TAG] = json.dumps(codes)
    return tags | ({TRAINING_TAG: training.model_dump_json()} if training else {})


def by_code(tags: Mapping[str, str], tag: str) -> dict[str, str]:
    try:
        return {str(code): str(text) for code, text in json.loads(tags.get(tag, "{}")).items()}
    except (ValueError, AttributeError):
        return {}


def training_pixels(tags: Mapping[str, str], grid: Grid) -> TrainingPixels | None:
    """None also if the map was cropped or resampled since."""
    try:
        found = TrainingPixels.model_validate_json(tags.get(TRAINING_TAG, ""))
    except ValidationError:
        return None
    return found if (found.height, found.width) == grid.extent.shape and found.pixels else None
