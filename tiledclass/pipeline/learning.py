"""Tuning and fitting: the final classifier, and one for each round of the hold-out."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tiledclass.errors import warn
from tiledclass.io.archive import Archive, recall_or_make
from tiledclass.io.files import fingerprint
from tiledclass.io.legend import MapClass, find_class
from tiledclass.learn.classifier import Classifier
from tiledclass.learn.folds import Split, folds_of, random_split, spatial_split
from tiledclass.learn.sampling import lowest_by_class
from tiledclass.learn.search import Fold
from tiledclass.learn.training import Lesson, balanced_weights
from tiledclass.model import pack_classifier, unpack_classifier
from tiledclass.pipeline.job import Job
from tiledclass.pipeline.plan import Plan
from tiledclass.tiling.progress import counting


@dataclass(frozen=True)
class Learnt:
    final: Classifier
    rounds: list[Classifier]
    cell: dict[str, float]
    search: dict[str, Any] | None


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
    lessons = []
    for share in shares:
        labels = samples["label"][share].astype(np.int64)
        lessons.append(
            Lesson(
                recipe.classifier, values[share], labels, _weights(plan, legend, labels), parts, recipe.seed
            )
        )
    keys = [fingerprint(own.samples, own.labels, own.weights, parts, recipe.seed) for own in lessons]

    def tune(index: int) -> None:
        lesson, own = lessons[index], samples[shares[index]]

        def search() -> Archive:
            lesson.tune(lambda: _trial(plan, own), job.engine.map)
            return {"cell": lesson.cell, "record": lesson.record}, {}

        key = fingerprint(keys[index], recipe.classifier, own, plan.gap, recipe.validation.split == "random")
        found = job.kept(job.folder.work / f"search{index}.npz", key, search)[0]
        lesson.cell, lesson.record = found["cell"], found["record"]
        step()

    with job.stage("train"):
        with counting(job.label("tune"), len(lessons)) as step:
            job.engine.overlap(tune, range(len(lessons)), width=min(job.engine.cores, len(lessons)))
        paths = [job.folder.work / f"classifier{index}.npz" for index in range(len(lessons))]
        fitted = job.engine.map(_fit, None, list(zip(lessons, paths, keys, strict=True)), job.label("train"))
    for note in fitted[0][0]["notes"] + lessons[0].advice():
        warn(note)
    final, *rounds = (unpack_classifier(len(legend), *archive) for archive in fitted)
    return Learnt(final, rounds, lessons[0].cell, lessons[0].record)


def _weights(plan: Plan, legend: list[MapClass], labels: np.ndarray) -> np.ndarray:
    given = plan.recipe.classifier.class_weight
    if given == "balanced":
        return balanced_weights(labels)
    factors = {find_class(legend, key): factor for key, factor in (given or {}).items()}
    return np.array([factors.get(index, 1.0) for index in range(len(legend))])[labels]


def _trial(plan: Plan, samples: np.ndarray) -> tuple[np.ndarray, list[Fold]]:
    settings = plan.recipe.classifier
    shares = np.ceil(np.bincount(samples["label"]) * min(1, settings.search_samples / len(samples)))
    chosen = np.sort(lowest_by_class(samples["label"], samples["key"], shares))
    return chosen, folds_of(split_labels(plan, samples[chosen], samples[chosen], settings.folds))


def _fit(_: None, task: tuple[Lesson, Path, str]) -> Archive:
    lesson, path, key = task

    def fit() -> Archive:
        classifier, notes = lesson.fit()
        settings, arrays = pack_classifier(classifier)
        return settings | {"notes": notes}, arrays

    searched = {"C", "gamma", "gamma_spatial", "mu", "folds", "search_samples"}
    return recall_or_make(
        path, fingerprint(key, lesson.cell, lesson.settings.model_dump(exclude=searched)), fit
    )
