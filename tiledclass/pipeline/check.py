"""`check`: read every input, write nothing, and say what a run would do."""

import math

from tiledclass.errors import collect_warnings, listing
from tiledclass.pipeline.batch import find_scenes
from tiledclass.pipeline.holdout import ROUNDS, describe_split
from tiledclass.pipeline.job import Job
from tiledclass.pipeline.learning import split_labels
from tiledclass.pipeline.plan import Plan, make_plan
from tiledclass.pipeline.run import check_outputs
from tiledclass.pipeline.training import Prepared, inspect
from tiledclass.recipe.loading import Source
from tiledclass.recipe.schema import Recipe
from tiledclass.report.text import size, table
from tiledclass.tiling.clusters import capacity
from tiledclass.tiling.engine import Engine

PROCESS_BYTES = 600 * 2**20  # the libraries, GDAL's cache, and training


def check_recipe(recipe: Recipe, source: Source) -> str:
    with collect_warnings():
        plan = make_plan(recipe, source, labelled=recipe.labels is not None)
        check_outputs(plan)
        batch = find_scenes(recipe.batch)
        cores, memory = capacity(recipe.compute)
        prepared = inspect(Job(Engine(cores=cores, memory=memory), plan.folder, recipe.compute, keeping=False), plan)
    facts = _scene_facts(plan) + _work_facts(plan, prepared, cores) + [("batch", f"{len(batch)} scenes")] * bool(batch)
    parts = ["\n".join(f"{name:<11}{text}" for name, text in facts)]
    if prepared.census:
        rows = [
            [row["name"], row["code"], f"{row['pixels']:,}", f"{row['samples']:,}"]
            for row in prepared.census.summary["classes"]
        ]
        parts.append(table(["class", "code", "labelled pixels", "samples"], rows))
    if recipe.compute.cluster:
        from tiledclass.tiling.jobqueue import job_script

        parts.append(f"Job script:\n\n{job_script(recipe.compute.cluster, plan.folder.scratch).rstrip()}")
    return "\n\n".join(parts)


def _scene_facts(plan: Plan) -> list[tuple[str, str]]:
    grid, area = plan.scenes[0].grid, plan.scenes[0].grid.pixel_area()
    ground = f" of {math.sqrt(area):.3g} m" if area else "" if grid.located else ", not georeferenced"
    facts = [("scene", scene.path) for scene in plan.scenes]
    facts += [("size", f"{grid.width:,} x {grid.height:,} pixels{ground}"), ("bands", listing(plan.stack.bands))]
    facts += [("labels", own.path + (f", field {own.class_field}" if own.class_field else "")) for own in plan.labels]
    return facts + [("labels", "none, so only --until features can run")] * (not plan.labels)


def _work_facts(plan: Plan, prepared: Prepared, cores: int) -> list[tuple[str, str]]:
    recipe, census, tiling = plan.recipe, prepared.census, prepared.sites[0].tiling
    names = plan.stack.columns(recipe.segmentation is not None)[0]
    facts = [("features", f"{len(names)}: {listing(names, 6)}")]
    if recipe.segmentation:
        facts.append(("objects", recipe.segmentation.method))
    kernel = f", {recipe.classifier.kernel} kernel" if recipe.classifier.method == "svm" else ""
    facts.append(("classifier", f"{recipe.classifier.method}{kernel}; smoothing: {plan.smoothing.kind}"))
    if plan.reference:
        facts.append(("validation", plan.reference.path))
    elif census:
        split = None if recipe.validation.split == "none" else split_labels(plan, census.points, census.samples, ROUNDS)
        told = describe_split(split, recipe.validation.split, plan.gap, census.points)["description"]
        facts.append(("validation", told.replace("Measured on", "on").replace("was not", "will not be")))
    task = plan.workload.task_bytes(tiling.size)
    cube = f"up to {size(plan.workload.cube_bytes)} for the cube" if plan.stores_cube else "no cube is stored"
    return [
        *facts,
        ("tiles", f"{len(tiling):,} of {tiling.size} pixels, with a halo of {plan.stack.halo}"),
        ("disk", f"{cube}; {size(plan.folder.free_bytes())} free"),
        ("memory", f"about {size(task)} for each of {cores} cores, and {size(PROCESS_BYTES)} for each process"),
        ("output", recipe.output),
    ]
