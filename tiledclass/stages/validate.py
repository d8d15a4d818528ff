"""Accuracy against a reference, or else from the training labels: each share is mapped by a model that never saw it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tiledclass.accuracy.areas import weighted_hold_out
from tiledclass.accuracy.assessment import (
    Assessment,
    Reading,
    SceneAccuracy,
    ScenesHeldOut,
    Validation,
    describe_split,
    note_few_units,
)
from tiledclass.accuracy.confusion import accuracy, confusion_of, note_poor_agreement
from tiledclass.accuracy.detection import detection
from tiledclass.accuracy.intervals import ENOUGH_UNITS, Observations, plain_estimator
from tiledclass.accuracy.reference import assess_map
from tiledclass.accuracy.splits import units_of
from tiledclass.errors import listing, warn
from tiledclass.io.labels.legend import MapClass
from tiledclass.plan.job import Job
from tiledclass.plan.plan import Plan
from tiledclass.stages.features import Features
from tiledclass.stages.train import Training
from tiledclass.stages.write import WrittenMap, percent


def validate(job: Job, plan: Plan, features: Features, training: Training, written: WrittenMap) -> Assessment:
    legend, areas = written.map.legend, written.areas
    if absent := [entry.name for entry, area in zip(legend, areas, strict=True) if not area]:
        warn(
            f"No pixel of the map is {listing(absent)}. If the scene has some, label more of it, "
            "or set classifier.class_weight to balanced."
        )
    if not plan.reference:
        return hold_out(job, plan, features, training, written)
    with job.stage("validate"):
        found = assess_map(
            job.engine, written.map, plan.reference, legend, areas, plan.recipe.validation.probability_sample
        )
    readings = [*_readings(plan, legend), *found.readings]
    return replace(found, readings=readings, scenes=scenes_held_out(job, plan, features, training))


def _readings(plan: Plan, legend: Sequence[MapClass]) -> list[Reading]:
    return [own for labels in plan.labels for own in Reading.of("training", labels, legend)]


def hold_out(job: Job, plan: Plan, features: Features, training: Training, written: WrittenMap | None) -> Assessment:
    labels, split = training.samples.labels, training.samples.split if plan.recipe.validation.split != "none" else None
    legend, pixel_area = labels.legend + training.samples.lost, plan.scenes[0].grid.pixel_area()
    areas = np.pad(written.areas, (0, len(training.samples.lost))) if written else None
    readings, scenes = _readings(plan, legend), scenes_held_out(job, plan, features, training)
    described = describe_split(split, plan.recipe.validation.split, plan.gap, labels.points)
    if plan.reference:
        described = Validation("none", "Accuracy is measured against the reference once the map is made.")
    if not split or not training.held or plan.reference:
        return Assessment(accuracy(legend, None, areas, pixel_area), described, readings, scenes=scenes)
    points, mapped, confidence = training.held
    confusion = confusion_of(points["label"], mapped, len(legend))
    note_poor_agreement(legend, confusion)
    if unscored := [entry.name for entry, row in zip(legend, confusion, strict=True) if not row.any()]:
        warn(
            f"The model learnt {listing(unscored)}, which could not be validated: "
            "there are too few separate labels to hold any out."
        )
    scene = points["scene"].astype(np.int64) << 32
    footprints = np.where(points["group"] < 0, -1, scene + points["group"])
    objects = np.where(points["object"] > 0, scene + points["object"], 0)
    found = detection(legend, np.column_stack([footprints, points["label"], objects, mapped, np.ones_like(mapped)]))
    units = units_of(labels.points, plan.gap)[split.part >= 0]
    seen, whole = Observations.of(units, points["label"], mapped, np.ones(len(points))), None
    note_few_units(legend, seen, None)
    if written:
        map_sample = np.stack([written.classes, written.confidence])[:, written.classes >= 0].astype(np.int64)
        own = points["scene"] == 0  # other scenes' labels speak for this map only if it has few of its own
        own |= len(np.unique(units[own])) < ENOUGH_UNITS * len(legend)
        held = np.stack([mapped, percent(confidence)])
        pixels = {row.code: row.pixels for row in labels.summary.classes}
        drawn = np.bincount(labels.points["label"], minlength=len(legend))
        here = np.bincount(labels.points["label"][labels.points["scene"] == 0], minlength=len(legend)) / np.maximum(
            drawn, 1
        )
        labelled = here * [pixels[entry.code] for entry in legend] / written.areas.sum()
        if missed := [e.name for i, e in enumerate(legend) if confusion[i, i] < confusion[i].sum() / 4]:
            warn(
                f"The map misses most of {listing(missed)}. The overall accuracy counts a class by what is mapped or "
                "labelled as it, so it is too high if the scene has much more of that."
            )
        whole = weighted_hold_out(units[own], points["label"][own], held[:, own], map_sample, labelled)
    figures = accuracy(legend, confusion, areas, pixel_area, held_out=True)
    interval = plain_estimator(seen).share(seen.reference == seen.mapped).interval
    return Assessment(figures, described, readings, seen, interval, whole, detection=found, scenes=scenes)


def scenes_held_out(job: Job, plan: Plan, features: Features, training: Training) -> ScenesHeldOut | None:
    """Each training scene's labels, against the map of a model that learnt from the other scenes alone."""
    labels, confusions = training.samples.labels, {}
    _note_same_ground(plan, labels.samples)
    legend = labels.legend + training.samples.lost
    for numbers, model in training.without_scenes.items():
        if len(points := labels.points[np.isin(labels.points["scene"], numbers)]):
            with job.stage("validate"):
                mapped = features.classify_held_out(
                    job, [model], points, np.zeros(len(points), int), f"without{numbers[0]}"
                )
            classes = np.array([legend.index(entry) for entry in model.settings.classes])[mapped[:, 0]]
            for number in np.unique(points["scene"]).tolist():
                own = points["scene"] == number
                confusions[number] = confusion_of(points["label"][own], classes[own], len(legend))
    if not confusions:
        return None
    whole = accuracy(legend, np.sum(list(confusions.values()), axis=0), None, None)
    rows = [
        SceneAccuracy(plan.scenes[n].path, float(own.trace() / own.sum()), int(own.sum()))
        for n, own in sorted(confusions.items())
    ]
    return ScenesHeldOut(whole.overall_accuracy, whole.macro_f1, len(training.without_scenes), rows)


def _note_same_ground(plan: Plan, samples: np.ndarray) -> None:
    """Labels are held out scene by scene, so those of another date would give the answers away."""
    crs, seen = plan.scenes[0].grid.world_crs, set[tuple[int, int]]()
    for number, scene in enumerate(plan.scenes[: len(plan.recipe.training) + 1] if crs else ()):
        own = samples[samples["scene"] == number]
        x, y = plan.scenes[0].grid.to_pixels(*scene.grid.to_world(own["x"] + 0.5, own["y"] + 0.5), scene.grid.world_crs)
        squares = (
            set(map(tuple, np.nan_to_num(np.column_stack([y, x]) // 4).tolist())) if scene.grid.world_crs else set()
        )
        if len(squares & seen) > 0.1 * len(squares) and plan.recipe.validation.split != "none":
            warn(
                f"{scene.path} is labelled on the same ground as another training scene. The model has then seen what "
                "is held out, on another date, so the accuracy is optimistic. Check it against separate labels."
            )
        seen |= squares
