"""What a map says of itself in its GeoTIFF tags, so that `assess` understands it wherever it is copied."""

import json
from collections.abc import Mapping, Sequence

from pydantic import ValidationError

from tiledclass.io.grid import Grid
from tiledclass.io.labels.legend import MapClass
from tiledclass.spec import Spec, as_list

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
    if values := {e.code: e.values if e.merged else e.value for e in legend if e.values != [e.code]}:
        tags[VALUES_TAG] = json.dumps(values, ensure_ascii=False)
    if codes := {entry.code: entry.label_codes for entry in legend if entry.label_codes}:
        tags[CODES_TAG] = json.dumps(codes)
    return tags | ({TRAINING_TAG: training.model_dump_json()} if training else {})


def by_code(tags: Mapping[str, str], tag: str) -> dict[str, str]:
    try:
        return {str(code): str(text) for code, text in json.loads(tags.get(tag, "{}")).items()}
    except (ValueError, AttributeError):
        return {}


def as_labelled(legend: Sequence[MapClass], tags: Mapping[str, str]) -> list[MapClass]:
    """A map's classes, with what its training labels called them."""
    try:
        values, codes = (dict(json.loads(tags.get(tag, "{}"))) for tag in (VALUES_TAG, CODES_TAG))
        found = []
        for entry in legend:
            value, *merged = as_list(values.get(str(entry.code), entry.value))
            found.append(
                MapClass.model_validate(
                    entry.plain()
                    | {"value": value, "merged": merged or None, "label_codes": codes.get(str(entry.code))}
                )
            )
    except (ValueError, TypeError):
        return list(legend)
    return found


def training_pixels(tags: Mapping[str, str], grid: Grid) -> TrainingPixels | None:
    """None also if the map was cropped or resampled since."""
    try:
        found = TrainingPixels.model_validate_json(tags.get(TRAINING_TAG, ""))
    except ValidationError:
        return None
    return found if (found.height, found.width) == grid.extent.shape and found.pixels else None
