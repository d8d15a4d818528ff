"""`compare`: several recipes on the same samples and the same split."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from tiledclass.accuracy.assessment import Reading
from tiledclass.accuracy.confusion import ClassAccuracy
from tiledclass.accuracy.intervals import difference
from tiledclass.commands.run import run_recipe
from tiledclass.errors import InputError, collect_warnings, log
from tiledclass.io.files import write_file, write_json
from tiledclass.io.labels.legend import MapClass
from tiledclass.io.stores.archive import load_archive
from tiledclass.io.stores.folder import OutputFolder
from tiledclass.plan.job import working_in
from tiledclass.plan.plan import make_plan
from tiledclass.recipe.loading import RecipeSource
from tiledclass.recipe.schema import Recipe
from tiledclass.report.metrics import Metrics, RecipeResult
from tiledclass.report.page import comparison_page
from tiledclass.report.pictures import class_picture
from tiledclass.report.text import csv_text
from tiledclass.version import METRICS_FORMAT


def compare_recipes(
    recipes: Sequence[tuple[Recipe, RecipeSource]], output: Path, fresh: bool
) -> tuple[list[RecipeResult], Sequence[Reading]]:
    """The first recipe's labels, validation, seed and compute serve all, with the gap of the widest features."""
    first, names = recipes[0][0], [Path(str(source.path)).stem for _, source in recipes]
    names = [name if names.count(name) == 1 else f"{name}-{index + 1}" for index, name in enumerate(names)]
    for recipe, source in recipes:
        if (recipe.scene.path, recipe.labels and recipe.labels.path) != (
            first.scene.path,
            first.labels and first.labels.path,
        ):
            raise InputError(
                f"{source.path} has another scene or other labels than the first recipe. Give --scene and --labels."
            )
    common: dict[str, Any] = {
        key: getattr(first, key) for key in ("labels", "training", "validation", "seed", "compute")
    } | {"batch": []}
    if first.labels:  # as if given, or the default classifier would draw a number of its own
        common["labels"] = first.labels.model_copy(update={"samples": first.labels.samples})
    folder = OutputFolder(output)
    folder.check(["compare.html", "compare.csv", "compare.json"])
    with collect_warnings():
        own = [
            recipe.model_copy(update=common | {"output": str(output / name)})
            for (recipe, _), name in zip(recipes, names, strict=True)
        ]
        plans = [make_plan(recipe, source) for recipe, (_, source) in zip(own, recipes, strict=True)]
        for plan in plans:
            plan.check_outputs()
        validation = first.validation.model_copy(update={"gap": max(plan.gap for plan in plans)})
        runs = []
        with working_in(folder, first.compute, []) as job:
            for name, recipe, plan in zip(names, own, plans, strict=True):
                log.info(f"recipe {name}")
                with collect_warnings():
                    alike = recipe.model_copy(update={"validation": validation})
                    metrics = run_recipe(alike, plan.source, fresh, job.engine).metrics
                figures, seconds = metrics.assessment.accuracy, sum(stage.seconds for stage in metrics.stages.values())
                row = RecipeResult(
                    name,
                    figures.overall_accuracy,
                    figures.kappa,
                    figures.macro_f1,
                    round(seconds, 3),
                )
                if whole := metrics.assessment.area_weighted:
                    low, high = whole.interval
                    row = replace(
                        row, area_weighted=whole.overall_accuracy, area_weighted_low=low, area_weighted_high=high
                    )
                runs.append((row, metrics, _picture(plan.folder, figures.classes)))
            best = max(runs, key=lambda run: run[1].assessment.shown.overall_accuracy or 0)[1]
            runs = [
                (replace(row, best=True) if metrics is best else _with_lag(row, best, metrics), metrics, picture)
                for row, metrics, picture in runs
            ]
            rows = [asdict(run[0]) for run in runs]
            write_file(folder.stage("compare.html"), comparison_page(runs))
            write_file(folder.stage("compare.csv"), csv_text(list(rows[0]), [list(row.values()) for row in rows]))
            write_json(
                folder.stage("compare.json"),
                {
                    "format_version": METRICS_FORMAT,
                    "recipes": rows,
                    "label_files": [asdict(own) for own in best.assessment.readings],
                },
            )
            folder.publish()
    return [run[0] for run in runs], best.assessment.readings


def _with_lag(row: RecipeResult, best: Metrics, own: Metrics) -> RecipeResult:
    first, second = best.assessment.estimator(), own.assessment.estimator()
    ends = difference(first, second) if first and second else None
    return replace(row, behind_low=ends[0], behind_high=ends[1]) if ends else row


def _picture(folder: OutputFolder, classes: Sequence[ClassAccuracy]) -> str:
    legend = [MapClass(code=own.code, name=own.name, color=own.color, value=own.code) for own in classes]
    preview = load_archive(folder.work / "classes.tif.npz")[1]["preview"]
    step = -(-max(preview.shape) // 700)
    return class_picture(preview[::step, ::step], legend)
