"""`predict`: one model over many scenes. They overlap in time, and one's failure is no other's."""

import os
import re
import threading
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tiledclass.accuracy.assessment import not_assessed
from tiledclass.errors import InputError, RunError, collect_warnings, log
from tiledclass.io.files import fingerprint, read_record, write_json
from tiledclass.io.scenes.lists import find_scenes
from tiledclass.io.settings import SceneSettings
from tiledclass.io.stores.folder import OutputFolder
from tiledclass.io.stores.outputs import WORK
from tiledclass.model import Model, ModelFile
from tiledclass.plan.band_matching import open_like
from tiledclass.plan.job import Job, working_in
from tiledclass.plan.plan import output_names
from tiledclass.plan.sizing import Workload
from tiledclass.recipe.loading import validate
from tiledclass.report.metrics import Metrics, SceneResult, TrainingSummary, batch_summary
from tiledclass.stages.features import compute_features
from tiledclass.stages.report import report
from tiledclass.stages.survey import survey_new_scene
from tiledclass.stages.write import write
from tiledclass.tiling.engine import ClusterLost
from tiledclass.tiling.progress import duration
from tiledclass.tiling.settings import Compute


def _folders(scenes: Sequence[str], output: Path) -> list[Path]:
    """By the scene's name. Namesakes, in this batch or an earlier one, add a mark that their path alone decides."""

    def name_of(scene: str) -> str:
        path = Path(scene)
        name = path.parent.name if path.stem.lower() in ("metadata", "imagery", "vol_phr", "vol_pneo") else path.stem
        return re.sub(r'[<>:"|?*\\]', "_", path.name if os.path.isdir(scene) else name).lstrip(".")[:100] or "scene"  # noqa: PTH112

    def holder(folder: Path) -> str | None:
        earlier = read_record(folder / WORK / "scene.json").get("path")
        return earlier if earlier and os.path.exists(earlier) else None  # noqa: PTH110

    counts, folders = Counter(name_of(scene).lower() for scene in scenes), []
    for scene in scenes:
        plain, marked = output / name_of(scene), output / f"{name_of(scene)}-{fingerprint(scene)[:6]}"
        alone = counts[plain.name.lower()] == 1 and not holder(plain) and holder(marked) != scene
        folders.append(plain if alone or holder(plain) == scene else marked)
    return folders


def predict_scenes(
    model: Model, entries: Sequence[str], output: Path, compute: Compute, reading: Mapping[str, Any], fresh: bool
) -> list[SceneResult]:
    """`reading` holds keys of a recipe's `scene`, for every scene."""
    scenes = find_scenes(entries)
    folder = OutputFolder(output, [*entries, *scenes])
    validate(SceneSettings, {**reading, "path": scenes[0]}, prefix=["scene"])
    folder.check(["summary.json"])
    with working_in(folder, compute, [], fresh) as job:
        return map_scenes(job, ModelFile.of(model, folder.work / "model.npz"), scenes, output, reading)


def map_scenes(
    job: Job, file: ModelFile, scenes: Sequence[str], output: Path, reading: Mapping[str, Any]
) -> list[SceneResult]:
    """summary.json is rewritten as each scene ends."""
    if not scenes:
        return []
    results = [SceneResult(scene, str(own)) for scene, own in zip(scenes, _folders(scenes, output), strict=True)]
    folder, writing, lost = OutputFolder(output), threading.Lock(), list[str]()
    inside = [name for name in (*scenes, *job.folder.inputs) if Path(name).resolve().is_relative_to(output.resolve())]

    def summarise() -> None:
        write_json(folder.stage("summary.json"), batch_summary(results))
        folder.publish()

    def attempt(row: SceneResult) -> SceneResult:
        if lost:
            return replace(row, state="failed", cause=lost[0])
        try:
            settings = validate(SceneSettings, {**reading, "path": row.scene})
            metrics = _map_scene(job, file, settings, OutputFolder(Path(row.output), inside))
        except Exception as error:
            lost.extend([str(error)] if isinstance(error, ClusterLost) else [])
            cause = str(error) if isinstance(error, InputError | RunError | OSError) else repr(error)
            return replace(row, state="failed", cause=cause, input_at_fault=isinstance(error, InputError))
        return replace(row, state="done", warnings=metrics.warnings)

    def record(index: int) -> None:
        start, row = time.perf_counter(), attempt(results[index])
        with writing:
            results[index] = replace(row, seconds=round(seconds := time.perf_counter() - start, 3))
            ended = sum(own.state != "waiting" for own in results)
            log.info(f"{Path(row.output).name}: {row.state} in {duration(seconds)} ({ended}/{len(results)} scenes)")
            summarise()

    folder.check(["summary.json"])
    summarise()
    job.engine.overlap(record, range(len(results)), width=min(2 + job.engine.cores // 16, 32))
    return results


@collect_warnings()
def _map_scene(batch: Job, file: ModelFile, settings: SceneSettings, folder: OutputFolder) -> Metrics:
    model, store = file.load().settings, bool(batch.compute.store_cube)
    scene = open_like(settings, model.stack, model.origin)
    folder = replace(folder, inputs=[*folder.inputs, *scene.files])
    folder.check(output_names(model.segmentation, store))
    if store:
        Workload(scene, model.stack, 0).check_disk(folder)
    with working_in(folder, batch.compute, scene.files, batch.fresh, batch.engine, folder.path.name) as job:
        write_json(folder.path / WORK / "scene.json", {"path": scene.path})
        features = compute_features(job, survey_new_scene(job, scene, model), model.segmentation, store, trained=True)
        written = write(job, features.classify(job, file))
        areas = not_assessed(model.classes, written.areas, scene.grid.pixel_area())
        return report(job, features, TrainingSummary(model.parameters), written, areas)
