"""Tuning and fitting: the final classifier, and one for each round of the hold-out."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tiledclass.errors import warn
from tiledclass.features.base import Part
from tiledclass.io.archive import Archive, recall_or_make
from tiledclass.io.files import fingerprint
from tiledclass.io.legend import MapClass, find_class
from tiledclass.learn.classifier import Classifier
from tiledclass.learn.folds import Split, folds_of, random_split, spatial_split
from tiledclass.learn.sampling import count_patches, thin
from tiledclass.learn.search import Trial
from tiledclass.learn.settings import ClassifierSettings
from tiledclass.learn.training import Lesson, balanced_weights
from tiledclass.model import pack_classifier, unpack_classifier
from tiledclass.pipeline.job import Job
from tiledclass.pipeline.plan import Plan
from tiledclass.tiling.progress import counting

NARROW_HALO = 2
WIDE_GAIN = 0.005


@dataclass(frozen=True)
class Learnt:
    final: Classifier
    rounds: list[Classifier]
    cell: dict[str, float]
    search: dict[str, Any] | None
    narrow: bool


def split_labels(plan: Plan, points: np.ndarray, samples: np.ndarray, rounds: int) -> Split | None:
    if plan.recipe.validation.split == "random":
        return random_split(points, samples, rounds, plan.recipe.seed)
    return spatial_split(points, samples, plan.gap, rounds, plan.recipe.seed)


def learn(
    job: Job, plan: Plan, legend: list[MapClass], samples: np.ndarray, values: np.ndarray, split: Split | None
) -> Learnt:
    """Each round scales and tunes on its own share of the samples, so nothing of what it holds out reaches it."""
    recipe, parts = plan.recipe, plan.stack.columns(plan.recipe.segmentation is not None)[1]
    shares = [np.ones(len(samples), bool), *(split.training if split else [])]
    # The rounds only measure, so they search on fewer samples.
    brief = recipe.classifier.model_copy(update={"search_samples": recipe.classifier.search_samples // 2})
    lessons: list[Lesson] = []
    for share in shares:
        labels = samples["label"][share].astype(np.int64)
        lessons.append(
            Lesson(
                brief if lessons else recipe.classifier,
                values[share],
                labels,
                _weights(plan, legend, labels),
                parts,
                recipe.seed,
            )
        )
    keys = [fingerprint(own.samples, own.labels, own.weights, parts, recipe.seed) for own in lessons]

    def tune(index: int) -> bool:
        own = samples[shares[index]]
        key = fingerprint(
            keys[index], recipe.classifier, own, plan.gap, recipe.validation.split == "random", plan.may_narrow
        )
        found = job.kept(job.folder.work / f"search{index}.npz", key, lambda: _search(job, plan, lessons[index], own))[
            0
        ]
        chosen = _narrow_parts(plan) if found["narrow"] else parts
        lessons[index] = replace(lessons[index], parts=chosen, cell=found["cell"], record=found["record"])
        step()
        return bool(found["narrow"])

    with job.stage("train"):
        with counting(job.label("tune"), len(lessons)) as step:
            narrow = job.engine.overlap(tune, range(len(lessons)), width=min(job.engine.cores, len(lessons)))
        paths = [job.folder.work / f"classifier{index}.npz" for index in range(len(lessons))]
        fitted = job.engine.map(_fit, None, list(zip(lessons, paths, keys, strict=True)), job.label("train"))
    for note in fitted[0][0]["notes"] + lessons[0].advice():
        warn(note)
    final, *rounds = (unpack_classifier(len(legend), *archive) for archive in fitted)
    return Learnt(final, rounds, lessons[0].cell, lessons[0].record, narrow[0])


def _narrow_parts(plan: Plan) -> list[Part]:
    return plan.stack.narrowed(NARROW_HALO).columns(plan.recipe.segmentation is not None)[1]


def _search(job: Job, plan: Plan, lesson: Lesson, samples: np.ndarray) -> Archive:
    """The default's wide windows must earn their place.

    Labels drawn well inside their classes never show the model a border, so there it would guess, and no
    hold-out would tell.
    """
    trial = cache(lambda: _trial(plan, lesson.settings, samples))
    lesson.tune(trial, job.engine.map)
    narrow = False
    if plan.may_narrow:
        settings = lesson.settings.model_copy(update={"C": [lesson.cell["C"]]})
        rival = replace(lesson, settings=settings, record=None, parts=_narrow_parts(plan))
        rival.tune(trial, job.engine.map)
        wide, own = ((each.record or {}).get("accuracy", 0) for each in (lesson, rival))
        lesson, narrow = (rival, True) if wide < own + WIDE_GAIN else (lesson, False)
    return {"cell": lesson.cell, "record": lesson.record, "narrow": narrow}, {}


def _weights(plan: Plan, legend: list[MapClass], labels: np.ndarray) -> np.ndarray:
    given = plan.recipe.classifier.class_weight
    if given == "balanced":
        return balanced_weights(labels)
    factors = {find_class(legend, key): factor for key, factor in (given or {}).items()}
    return np.array([factors.get(index, 1.0) for index in range(len(legend))])[labels]


def _trial(plan: Plan, settings: ClassifierSettings, samples: np.ndarray) -> Trial:
    own = samples[chosen := thin(samples["label"], samples["key"], settings.search_samples)]
    return Trial(chosen, folds_of(split_labels(plan, own, own, settings.folds)), count_patches(own))


def _fit(_: None, task: tuple[Lesson, Path, str]) -> Archive:
    lesson, path, key = task

    def fit() -> Archive:
        classifier, notes = lesson.fit()
        settings, arrays = pack_classifier(classifier)
        return settings | {"notes": notes}, arrays

    searched = {"C", "gamma", "gamma_spatial", "mu", "folds", "search_samples"}
    return recall_or_make(
        path, fingerprint(key, lesson.cell, lesson.parts, lesson.settings.model_dump(exclude=searched)), fit
    )
