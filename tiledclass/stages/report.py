"""metrics.json and report.html."""

from pathlib import Path

import numpy as np

from tiledclass.accuracy.assessment import Assessment
from tiledclass.errors import collected_warnings
from tiledclass.features.filters import correlate
from tiledclass.io.files import write_file, write_json
from tiledclass.io.scenes.scene import Scene
from tiledclass.plan.job import Job
from tiledclass.report import pictures
from tiledclass.report.metrics import Metrics, SceneSummary, TrainingSummary
from tiledclass.report.page import report_page
from tiledclass.stages.features import Features
from tiledclass.stages.survey import preview_stride
from tiledclass.stages.write import WrittenMap
from tiledclass.tiling.tiles import Box

DETAIL = 320


def write_metrics(job: Job, features: Features, training: TrainingSummary, assessment: Assessment) -> Metrics:
    scene = features.survey.scenes[0].scene
    facts = SceneSummary(Path(scene.path).name, scene.path, scene.grid.width, scene.grid.height, scene.names)
    names, warnings = features.columns.names, collected_warnings()
    metrics = Metrics(facts, names, features.summary, training, assessment, job.times(), warnings)
    write_json(job.folder.claim("metrics.json"), metrics.plain())
    return metrics


def _busiest(scene: Scene, classes: np.ndarray) -> Box:
    """A window where the commoner classes meet."""
    stride = preview_stride(scene)
    commonest = np.argsort(-np.bincount(classes[classes >= 0], minlength=1))[:8]
    coarse = classes[::4, ::4]
    ones = np.ones(2 * (half := DETAIL // (8 * stride)) + 1)
    shares = [correlate(np.pad(coarse == index, half).astype(np.float32), ones, ones) for index in commonest]
    y, x = np.unravel_index(np.argmax(sum(np.sqrt(np.abs(share)) for share in shares)), coarse.shape)
    top, left = (
        max(min(int(at) * 4 * stride - DETAIL // 2, side - DETAIL), 0)
        for at, side in zip((y, x), scene.grid.extent.shape, strict=True)
    )
    return Box(top, left, top + DETAIL, left + DETAIL) & scene.grid.extent


def report(
    job: Job, features: Features, training: TrainingSummary, written: WrittenMap, assessment: Assessment
) -> Metrics:
    metrics = write_metrics(job, features, training, assessment)
    scene, preview, legend = written.map.tiled.scene, features.survey.preview, written.map.legend
    shown, stretch = pictures.display_bands(scene.names), pictures.stretch_of(preview)
    detail = _busiest(scene, written.classes)
    close = pictures.scene_pixels(scene.read(detail)[shown], stretch)
    views = {
        "scene": pictures.photo(pictures.scene_pixels(preview, stretch)),
        "map": pictures.class_picture(written.classes, legend),
        "confidence": pictures.confidence_picture(written.confidence),
        "detail_scene": pictures.photo(pictures.outlined(close, written.map.objects(detail))),
        "detail_map": pictures.class_picture(written.map.classes(detail), legend),
        "detail": str(detail),
        "bands": list(dict.fromkeys(scene.names[band] for band in shown)),
        "stride": preview_stride(scene),
    }
    write_file(job.folder.claim("report.html"), report_page(metrics, views))
    return metrics
