"""One model over many scenes. They overlap in time, and one's failure is no other's."""

import os
import re
import threading
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tiledclass.errors import InputError, RunError, collect_warnings, log
from tiledclass.io.files import fingerprint, read_record, read_text, write_json
from tiledclass.io.folder import WORK, Folder
from tiledclass.io.products import expand
from tiledclass.io.scene import Scene
from tiledclass.io.settings import SceneSettings
from tiledclass.model import Model, ModelFile
from tiledclass.pipeline.cube import Cube, open_cube
from tiledclass.pipeline.job import Job, Site, working_in
from tiledclass.pipeline.mapping import make_map, segmentation_metrics
from tiledclass.pipeline.matching import note_scale, open_like
from tiledclass.pipeline.objects import Objects, describe
from tiledclass.pipeline.reporting import blank_metrics, write_metrics, write_report
from tiledclass.pipeline.segmenting import segment
from tiledclass.pipeline.sizing import Workload
from tiledclass.pipeline.survey import Survey, survey
from tiledclass.pipeline.writing import output_names
from tiledclass.recipe.loading import validate
from tiledclass.report.accuracy import accuracy
from tiledclass.spec import absolute
from tiledclass.tiling.engine import ClusterLost
from tiledclass.tiling.progress import duration
from tiledclass.tiling.settings import Compute
from tiledclass.version import METRICS_FORMAT

LIST_FILES = (".txt", ".lst", ".list")
MAX_LIST_BYTES = 16 * 2**20


def find_scenes(entries: Sequence[str]) -> list[str]:
    """Each path, each match of a glob, and each line of a list file is one scene."""
    scenes: list[str] = []
    for entry in entries:
        patterns = [entry]
        if entry.lower().endswith(LIST_FILES):
            lines = [line.strip().strip('"') for line in read_text(entry, "list of scenes", MAX_LIST_BYTES).split("\n")]
            try:
                patterns = [absolute(line, Path(entry).parent) for line in lines if line and not line.startswith("#")]
            except ValueError:
                raise InputError(f"{entry} is not a list of scenes. Write one path on each line.") from None
            if not patterns:
                raise InputError(f"{entry} lists no scene. Write one path on each line.")
        scenes += [match for pattern in patterns for match in expand(pattern)]
    return list(dict.fromkeys(scenes))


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
) -> dict[str, Any]:
    """`reading` holds keys of a recipe's `scene`, for every scene."""
    scenes, folder = find_scenes(entries), Folder(output)
    validate(SceneSettings, {**reading, "path": scenes[0]}, prefix=["scene"])
    folder.check(["summary.json"], [])
    with working_in(folder, compute, []) as job:
        file = ModelFile.of(model, folder.work / "model.npz")
        return map_scenes(job, model, file, scenes, output, reading, fresh)


def map_scenes(
    job: Job,
    model: Model,
    file: ModelFile,
    scenes: Sequence[str],
    output: Path,
    reading: Mapping[str, Any],
    fresh: bool,
) -> dict[str, Any]:
    """Gives the summary, which is rewritten as each scene ends."""
    rows: list[dict[str, Any]] = [
        {
            "scene": scene,
            "output": str(folder),
            "state": "waiting",
            "cause": None,
            "input_at_fault": False,
            "seconds": None,
        }
        for scene, folder in zip(scenes, _folders(scenes, output), strict=True)
    ]
    summary, writing, lost = {"format_version": METRICS_FORMAT, "scenes": rows}, threading.Lock(), list[str]()

    def attempt(row: dict[str, Any]) -> None:
        start, outcome = time.perf_counter(), dict[str, Any](state="failed", cause=next(iter(lost), None))
        try:
            if not lost:
                settings = validate(SceneSettings, {**reading, "path": row["scene"]})
                metrics = _map_scene(job, model, file, settings, Folder(Path(row["output"])), fresh)
                outcome = {"state": "done", "warnings": metrics["warnings"]}
        except Exception as error:
            foreseen = isinstance(error, InputError | RunError | OSError)
            outcome |= {
                "cause": str(error) if foreseen else repr(error),
                "input_at_fault": isinstance(error, InputError),
            }
            lost.extend([str(error)] if isinstance(error, ClusterLost) else [])
        with writing:
            row |= outcome | {"seconds": round(time.perf_counter() - start, 3)}
            ended = sum(own["state"] != "waiting" for own in rows)
            log.info(
                f"{Path(row['output']).name}: {row['state']} in {duration(row['seconds'])} ({ended}/{len(rows)} scenes)"
            )
            write_json(target, summary)

    write_json(target := Folder(output).claim("summary.json"), summary)
    job.engine.overlap(attempt, rows, width=min(2 + job.engine.cores // 16, 32))
    return summary


def features_for(job: Job, model: Model, scene: Scene, store: bool) -> tuple[Site, Survey, Cube, Objects | None]:
    """What a model needs of a scene that it did not learn from."""
    design = model.design
    tile = Workload(scene, design.stack, len(design.classes)).tile_size(
        job.compute, job.engine.cores, job.engine.memory
    )
    site = job.site(scene, tile)
    looked = survey(job, site)
    note_scale(scene, looked.sample, design.stack)
    segments = segment(job, site, design.stack, design.segmentation, trained=True) if design.segmentation else None
    cube = open_cube(job, site, design.stack, store)
    return site, looked, cube, describe(job, site, segments, cube, design.stack) if segments else None


def _map_scene(
    batch: Job, model: Model, file: ModelFile, settings: SceneSettings, folder: Folder, fresh: bool
) -> dict[str, Any]:
    design, store = model.design, bool(batch.compute.store_cube)
    with collect_warnings() as warnings:
        scene = open_like(settings, design.stack.bands, design.origin)
        folder.check(output_names(bool(design.segmentation), store), scene.files)
        if store:
            Workload(scene, design.stack, 0).check_disk(folder)
        with working_in(folder, batch.compute, scene.files, batch.engine, folder.path.name) as job:
            write_json(folder.path / WORK / "scene.json", {"path": scene.path})
            if fresh:
                folder.start_over()
            site, looked, cube, objects = features_for(job, model, scene, store)
            mapped = make_map(job, site, cube, objects, design, file)
            metrics = blank_metrics(scene, model.features) | {"parameters": model.parameters}
            metrics |= accuracy(design.classes, None, mapped.written.areas, scene.grid.pixel_area())
            if objects:
                metrics["segmentation"] = segmentation_metrics(objects, design.segmentation, [])
            metrics = write_metrics(job, metrics, warnings)
            write_report(job, metrics, scene, looked, mapped.written, design.classes, mapped.store, mapped.segments)
            return metrics
