"""Accuracy against a reference, or else from the training labels: each share is mapped by a model that never saw it."""

import numpy as np

from tiledclass.accuracy.assessment import Assessment, Validation, describe_split
from tiledclass.accuracy.confusion import accuracy, confusion_of, note_poor_agreement
from tiledclass.accuracy.detection import detection
from tiledclass.accuracy.reference import assess_map
from tiledclass.errors import listing, warn
from tiledclass.plan.job import Job
from tiledclass.plan.plan import Plan
from tiledclass.stages.features import Features
from tiledclass.stages.train import Training
from tiledclass.stages.write import WrittenMap


def validate(job: Job, plan: Plan, features: Features, training: Training, written: WrittenMap) -> Assessment:
    legend, areas = written.map.legend, written.areas
    if absent := [entry.name for entry, area in zip(legend, areas, strict=True) if not area]:
        warn(
            f"No pixel of the map is {listing(absent)}. If the scene has some, label more of it, "
            "or set classifier.class_weight to balanced."
        )
    if not plan.reference:
        return hold_out(job, plan, features, training, np.pad(areas, (0, len(training.samples.lost))))
    with job.stage("validate"):
        return assess_map(
            job.engine, written.map, plan.reference, legend, areas, plan.recipe.validation.probability_sample
        )


def hold_out(job: Job, plan: Plan, features: Features, training: Training, areas: np.ndarray | None) -> Assessment:
    labels, split = training.samples.labels, training.samples.split
    legend, pixel_area = labels.legend + training.samples.lost, plan.scenes[0].grid.pixel_area()
    described = describe_split(split, plan.recipe.validation.split, plan.gap, labels.points)
    if plan.reference:
        described = Validation("none", "Accuracy is measured against the reference once the map is made.")
    if not split:
        return Assessment(accuracy(legend, None, areas, pixel_area), described)
    points, part = labels.points[split.part >= 0], split.part[split.part >= 0]
    with job.stage("validate"):
        mapped = features.classify_held_out(job, training.rounds, points, part)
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
    return Assessment(accuracy(legend, confusion, areas, pixel_area), described, None, found)
