"""From a plan to a model: survey, labels, features, samples, search, fit and hold-out."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tiledclass.errors import listing, warn
from tiledclass.features.stack import FeatureStack
from tiledclass.io.files import fingerprint
from tiledclass.io.legend import MapClass, find_class
from tiledclass.learn.folds import Split
from tiledclass.learn.veto import Rule
from tiledclass.model import Design, Model, vote
from tiledclass.objects.settings import Segmentation
from tiledclass.pipeline import objects as object_stages
from tiledclass.pipeline.assessing import check_reference
from tiledclass.pipeline.census import Census, take_census
from tiledclass.pipeline.cube import Cube, open_cube, values_at
from tiledclass.pipeline.holdout import ROUNDS, describe_split, map_held_out
from tiledclass.pipeline.job import Job, Site
from tiledclass.pipeline.learning import NARROW_HALO, learn, split_labels
from tiledclass.pipeline.matching import note_scale, origin_of
from tiledclass.pipeline.objects import Objects
from tiledclass.pipeline.plan import Plan, veto_column
from tiledclass.pipeline.segmenting import choose_parameters, segment
from tiledclass.pipeline.survey import Survey, survey
from tiledclass.report.accuracy import confusion_of, detection, note_poor_agreement


@dataclass
class Prepared:
    """All that training draws on, for each scene."""

    sites: list[Site]
    survey: Survey  # of the first scene
    stack: FeatureStack
    census: Census | None
    cubes: list[Cube] = field(default_factory=list)
    objects: list[Objects] = field(default_factory=list)
    segmentation: Segmentation | None = None
    borsotti: list[Any] = field(default_factory=list)


@dataclass(frozen=True)
class Trained:
    model: Model
    search: dict[str, Any] | None
    validation: dict[str, Any]
    legend: list[MapClass]  # of the confusion matrix
    confusion: np.ndarray | None
    detection: list[dict[str, Any]] | None


def inspect(job: Job, plan: Plan) -> Prepared:
    """Read every input once. Whatever is wrong with one shows here, before any result is touched."""
    tile = plan.workload.tile_size(job.compute, job.engine.cores, job.engine.memory)
    sites = [job.site(scene, tile, number) for number, scene in enumerate(plan.scenes)]
    first = survey(job, sites[0])
    stack = plan.stack.calibrated(first.sample)
    if len(sites) > 1:  # each scene gives a like share of its sample, so memory stays that of one
        samples = [first.sample[:, :: len(sites)]]
        for site in sites[1:]:
            samples.append(survey(job, site).sample[:, :: len(sites)].copy())
            note_scale(site.scene, samples[-1], stack)
        stack = plan.stack.calibrated(np.hstack(samples))
    census = take_census(job, plan, sites) if plan.labels else None
    if plan.reference and census:
        check_reference(job.engine, plan.reference, plan.labels[0], sites[0].scene.grid, census.legend)
    return Prepared(sites, first, stack, census)


def compute_features(job: Job, plan: Plan, prepared: Prepared) -> Prepared:
    """Further scenes give samples only, so their cubes are never stored."""
    sites, stack, census = prepared.sites, prepared.stack, prepared.census
    if settings := plan.recipe.segmentation:
        settings, borsotti = choose_parameters(job, sites[0], prepared.survey, stack, settings)
        segments = [segment(job, site, stack, settings) for site in sites]
        census = census and object_stages.label(job, plan, sites, segments, census)
        prepared = replace(prepared, census=census, segmentation=settings, borsotti=borsotti)
    cubes = [open_cube(job, site, stack, plan.stores_cube and site is sites[0]) for site in sites]
    if settings:
        prepared.objects = [
            object_stages.describe(job, *own, stack) for own in zip(sites, segments, cubes, strict=True)
        ]
    return replace(prepared, cubes=cubes)


def train_model(job: Job, plan: Plan, prepared: Prepared) -> Trained:
    census, validation = prepared.census, plan.recipe.validation
    assert census
    with job.stage("samples"):
        values = _sample_values(job, prepared, census.samples)
        holds_out = not plan.reference and validation.split != "none"
        split = split_labels(plan, census.points, census.samples, ROUNDS) if holds_out else None
    learnt = learn(job, plan, census.legend, census.samples, values, split)
    design = Design(
        stack=prepared.stack.narrowed(NARROW_HALO) if learnt.narrow else prepared.stack,
        origin=origin_of(plan.scenes[0]),
        classes=census.legend,
        smoothing=plan.smoothing,
        segmentation=prepared.segmentation,
        rules=_rules(plan, census.legend),
        parameters=learnt.cell,
    )
    described = describe_split(split, validation.split, plan.gap, census.points)
    if plan.reference:
        described["description"] = "Accuracy is measured against the reference once the map is made."
    legend, confusion, found = census.legend + census.lost, None, None
    if split:
        with job.stage("validate"):
            confusion, found = _hold_out(job, prepared, [Model(design, own) for own in learnt.rounds], split, legend)
    return Trained(Model(design, learnt.final), learnt.search, described, legend, confusion, found)


def _sample_values(job: Job, prepared: Prepared, samples: np.ndarray) -> np.ndarray:
    if prepared.objects:
        return object_stages.rows_of(prepared.objects, samples)

    def gather() -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        by_scene = [(cube, samples[samples["scene"] == number]) for number, cube in enumerate(prepared.cubes)]
        return {}, {
            "values": np.concatenate([values_at(job, cube, own, "samples") for cube, own in by_scene if len(own)])
        }

    key = fingerprint([cube.key for cube in prepared.cubes], samples)
    return job.kept(job.folder.work / "samples.npz", key, gather)[1]["values"]


def _rules(plan: Plan, legend: list[MapClass]) -> list[Rule]:
    rules = []
    for veto in plan.recipe.veto:
        column = veto_column(plan.stack, plan.recipe.segmentation is not None, veto.feature)
        if (label := find_class(legend, veto.target)) is not None and column is not None:
            rules.append(Rule(label=label, column=column, above=veto.above, below=veto.below))
    return rules


def _hold_out(
    job: Job, prepared: Prepared, models: list[Model], split: Split, legend: list[MapClass]
) -> tuple[np.ndarray, list[dict[str, Any]] | None]:
    assert prepared.census
    points, part = prepared.census.points[split.part >= 0], split.part[split.part >= 0]
    found = None
    if prepared.objects:
        mapped = np.empty(len(points), np.int64)
        for index, model in enumerate(models):
            own = points[part == index]
            _, first, inverse = np.unique(own[["scene", "object"]], return_index=True, return_inverse=True)
            mapped[part == index] = vote(model, object_stages.rows_of(prepared.objects, own[first]).T.copy())[0][
                inverse
            ]
        scene = points["scene"].astype(np.int64) << 32
        footprints = np.where(points["group"] < 0, -1, scene + points["group"])
        columns = [footprints, points["label"], scene + points["object"], mapped, np.ones_like(mapped)]
        found = detection(legend, np.column_stack(columns)) or None
    else:
        mapped = map_held_out(job, models, prepared.cubes, points, part)
    confusion = confusion_of(points["label"], mapped, len(legend))
    note_poor_agreement(legend, confusion)
    if unscored := [entry.name for entry, row in zip(legend, confusion, strict=True) if not row.any()]:
        warn(
            f"The model learnt {listing(unscored)}, which could not be validated: "
            "there are too few separate labels to hold any out."
        )
    return confusion, found
