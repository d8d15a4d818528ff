"""metrics.json and report.html."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from tiledclass.io.files import write_file, write_json
from tiledclass.io.legend import MapClass
from tiledclass.io.scene import Scene
from tiledclass.io.store import Store
from tiledclass.pipeline.job import Job
from tiledclass.pipeline.survey import Survey, preview_stride
from tiledclass.pipeline.writing import Written
from tiledclass.report import pictures
from tiledclass.report.accuracy import accuracy
from tiledclass.report.page import report_page
from tiledclass.tiling.tiles import Box
from tiledclass.version import METRICS_FORMAT, __version__

DETAIL = 320


def blank_metrics(scene: Scene, features: list[str]) -> dict[str, Any]:
    """Every key, so that a reader need not ask how far the run went."""
    grid = scene.grid
    return {
        "format_version": METRICS_FORMAT,
        "tiledclass": __version__,
        **accuracy([], None, None, None),
        "validation": {
            "method": "none",
            "description": "Accuracy was not measured. `tiledclass assess` does so against any labels.",
        },
        "adjusted": None,
        "detection": None,
        "parameters": {},
        "search": None,
        "segmentation": None,
        "labels": None,
        "scene": {
            "name": Path(scene.path).name,
            "path": scene.path,
            "width": grid.width,
            "height": grid.height,
            "bands": scene.names,
        },
        "features": features,
    }


def write_metrics(job: Job, metrics: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    metrics = metrics | {"stages": job.stages, "warnings": list(warnings)}
    write_json(job.folder.claim("metrics.json"), metrics)
    return metrics


def _busiest(scene: Scene, classes: np.ndarray) -> Box:
    """A window where the commoner classes meet."""
    stride = preview_stride(scene)
    commonest = np.argsort(-np.bincount(classes[classes >= 0], minlength=1))[:8]
    coarse = classes[::4, ::4]
    shares = [
        uniform_filter((coarse == index).astype(np.float32), max(DETAIL // (4 * stride), 1), mode="constant")
        for index in commonest
    ]
    y, x = np.unravel_index(np.argmax(sum(np.sqrt(np.abs(share)) for share in shares)), coarse.shape)
    top, left = (
        max(min(int(at) * 4 * stride - DETAIL // 2, side - DETAIL), 0)
        for at, side in zip((y, x), scene.grid.extent.shape, strict=True)
    )
    return Box(top, left, top + DETAIL, left + DETAIL) & scene.grid.extent


def write_report(
    job: Job,
    metrics: dict[str, Any],
    scene: Scene,
    looked: Survey,
    written: Written,
    legend: list[MapClass],
    mapped: Store,
    segments: Store | None,
) -> None:
    shown, stretch = pictures.display_bands(scene.names), pictures.stretch_of(looked.preview)
    detail = _busiest(scene, written.classes)
    close = pictures.scene_pixels(scene.read(detail)[shown], stretch)
    views = {
        "scene": pictures.photo(pictures.scene_pixels(looked.preview, stretch)),
        "map": pictures.class_picture(written.classes, legend),
        "confidence": pictures.confidence_picture(written.confidence),
        "detail_scene": pictures.photo(pictures.outlined(close, segments.read(detail)[0]) if segments else close),
        "detail_map": pictures.class_picture(mapped.read(detail)[0], legend),
        "detail": str(detail),
        "bands": list(dict.fromkeys(scene.names[band] for band in shown)),
        "stride": preview_stride(scene),
    }
    write_file(job.folder.claim("report.html"), report_page(metrics, views))
