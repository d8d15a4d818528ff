"""From a model and a scene's features to the map on disk: what `run` and `predict` share."""

from dataclasses import dataclass
from typing import Any

from tiledclass.io.store import Store
from tiledclass.model import Design, ModelFile
from tiledclass.pipeline.classifying import classify_pixels
from tiledclass.pipeline.cube import Cube
from tiledclass.pipeline.job import Job, Site
from tiledclass.pipeline.objects import Objects, classify_objects, save_table
from tiledclass.pipeline.writing import OBJECT_FILES, Written, write_map


@dataclass(frozen=True)
class Mapped:
    store: Store
    segments: Store | None
    written: Written


def make_map(job: Job, site: Site, cube: Cube, objects: Objects | None, design: Design, file: ModelFile) -> Mapped:
    if objects:
        store, votes = classify_objects(job, site, objects, save_table(job, objects, design.stack), file)
        return Mapped(
            store, objects.segments.store, write_map(job, site, store, design.classes, objects.segments, votes)
        )
    store = classify_pixels(job, site, cube, design, file)
    written = write_map(job, site, store, design.classes, None, None)
    job.folder.discard(OBJECT_FILES)  # of an earlier object run, which this map replaces
    return Mapped(store, None, written)


def segmentation_metrics(objects: Objects, settings: Any, tried: list[Any]) -> dict[str, Any]:
    return {"objects": len(objects.table), "parameters": settings.plain(), "search": tried or None}
