"""`run`: a recipe from its inputs to its outputs."""

from typing import Any, Literal

import numpy as np

from tiledclass.errors import InputError, collect_warnings, listing, warn
from tiledclass.model import ModelFile
from tiledclass.pipeline.assessing import Examination, examine
from tiledclass.pipeline.batch import find_scenes, map_scenes
from tiledclass.pipeline.job import Job, working_in
from tiledclass.pipeline.mapping import Mapped, make_map, segmentation_metrics
from tiledclass.pipeline.objects import save_table
from tiledclass.pipeline.plan import Plan, make_plan
from tiledclass.pipeline.reporting import blank_metrics, write_metrics, write_report
from tiledclass.pipeline.resolved import write_resolved
from tiledclass.pipeline.training import Prepared, Trained, compute_features, inspect, train_model
from tiledclass.pipeline.writing import output_names
from tiledclass.recipe.loading import Source
from tiledclass.recipe.schema import Recipe
from tiledclass.report.accuracy import accuracy
from tiledclass.tiling.engine import Engine

Until = Literal["features", "train"] | None


def check_outputs(plan: Plan) -> None:
    plan.folder.check(["model.npz", *output_names(bool(plan.recipe.segmentation), plan.stores_cube)], plan.inputs)


def run_recipe(
    recipe: Recipe, source: Source, until: Until = None, fresh: bool = False, engine: Engine | None = None
) -> dict[str, Any]:
    """Gives the content of metrics.json, and under `batch` the batch's summary if there is one."""
    if until == "features" and recipe.compute.store_cube is False:
        raise InputError("--until features would keep nothing, as compute.store_cube is false. Drop one of them.")
    with collect_warnings() as warnings:
        plan = make_plan(recipe, source, labelled=until != "features")
        check_outputs(plan)
        batch = find_scenes(recipe.batch) if not until else []
        with working_in(plan.folder, recipe.compute, plan.inputs, engine) as job:
            job.keeping = not fresh
            prepared = inspect(job, plan)
            if fresh:
                job.folder.start_over()
                job.keeping = True
            prepared = compute_features(job, plan, prepared)
            metrics = _feature_metrics(plan, prepared)
            if until == "features":
                write_resolved(job.folder, plan, plan.stack, prepared.segmentation, {})
                return _stop_early(job, prepared, metrics, warnings)
            trained = train_model(job, plan, prepared)
            file = ModelFile.of(trained.model, job.folder.claim("model.npz"))
            write_resolved(
                job.folder, plan, trained.model.design.stack, prepared.segmentation, trained.model.parameters
            )
            metrics |= _training_metrics(plan, prepared, trained)
            if until == "train":
                return _stop_early(job, prepared, metrics, warnings)
            design = trained.model.design
            mapped = make_map(
                job, prepared.sites[0], prepared.cubes[0], next(iter(prepared.objects), None), design, file
            )
            metrics = write_metrics(job, metrics | _accuracy(job, plan, trained, mapped), warnings)
            write_report(
                job,
                metrics,
                plan.scenes[0],
                prepared.survey,
                mapped.written,
                design.classes,
                mapped.store,
                mapped.segments,
            )
            if batch:
                metrics["batch"] = map_scenes(job, trained.model, file, batch, job.folder.path / "scenes", {}, fresh)
            return metrics


def _stop_early(job: Job, prepared: Prepared, metrics: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    if prepared.objects:
        save_table(job, prepared.objects[0], prepared.stack)
    if (job.folder.path / "classes.tif").exists():
        warn(f"The map and report in {job.folder.path} are from an earlier run. Run without --until to renew them.")
    return write_metrics(job, metrics, warnings)


def _feature_metrics(plan: Plan, prepared: Prepared) -> dict[str, Any]:
    metrics = blank_metrics(plan.scenes[0], plan.stack.columns(bool(prepared.objects))[0])
    if prepared.objects:
        metrics["segmentation"] = segmentation_metrics(prepared.objects[0], prepared.segmentation, prepared.borsotti)
    return metrics


def _training_metrics(plan: Plan, prepared: Prepared, trained: Trained) -> dict[str, Any]:
    assert prepared.census
    settings, model = plan.recipe.classifier, trained.model
    parts = model.design.stack.columns(bool(prepared.objects))[1]
    parameters: dict[str, Any] = {"method": settings.method, "features_used": len(parts) - parts.count("unused")}
    if settings.method == "svm":
        parameters |= {
            "kernel": settings.kernel,
            **model.parameters,
            "support_vectors": len(model.classifier.state()[1]["vectors"]),
        }
    return accuracy(trained.legend, trained.confusion, None, None) | {
        "validation": trained.validation,
        "detection": trained.detection,
        "parameters": parameters,
        "search": trained.search,
        "labels": prepared.census.summary,
    }


def _accuracy(job: Job, plan: Plan, trained: Trained, mapped: Mapped) -> dict[str, Any]:
    grid, areas = plan.scenes[0].grid, mapped.written.areas
    if absent := [entry.name for entry, area in zip(trained.model.design.classes, areas, strict=True) if not area]:
        warn(
            f"No pixel of the map is {listing(absent)}. If the scene has some, label more of it, "
            "or set classifier.class_weight to balanced."
        )
    if not plan.reference:
        areas = np.pad(areas, (0, len(trained.legend) - len(areas)))
        return accuracy(trained.legend, trained.confusion, areas, grid.pixel_area())
    with job.stage("validate"):
        exam = Examination(mapped.store, plan.reference, plan.labels[0], mapped.segments)
        return examine(
            job.engine, exam, grid, trained.model.design.classes, areas, plan.recipe.validation.probability_sample
        )
