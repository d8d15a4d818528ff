"""Opening and checking every input, and settling the defaults, before any long work."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tiledclass.accuracy.reference import Reference
from tiledclass.accuracy.splits import ROUNDS, Split, random_split, spatial_split
from tiledclass.errors import InputError, listing, suggest, warn
from tiledclass.features.stack import Columns, FeatureStack
from tiledclass.io.labels.class_values import check_count
from tiledclass.io.labels.legend import MapClass, build_legend, find_class, with_label_codes
from tiledclass.io.labels.opening import in_terms_of, open_labels
from tiledclass.io.labels.reader import Labels
from tiledclass.io.scenes.bands import UnknownSceneBand
from tiledclass.io.scenes.lists import batch_paths
from tiledclass.io.scenes.opening import note_unnamed, open_scene
from tiledclass.io.scenes.scene import Scene
from tiledclass.io.settings import LabelSettings
from tiledclass.io.stores.folder import OutputFolder
from tiledclass.maps.finishing import least_pixels
from tiledclass.maps.smoothing import Smoothing
from tiledclass.objects.settings import Segmentation
from tiledclass.plan.band_matching import open_like, training_bands
from tiledclass.plan.features import build_stack, mentioned_words, with_band_names
from tiledclass.plan.job import Job, working_in
from tiledclass.plan.sizing import Workload
from tiledclass.recipe.defaults import classifier_for_scene, default_samples, is_coarse, is_exact
from tiledclass.recipe.loading import RecipeSource
from tiledclass.recipe.schema import Recipe
from tiledclass.tiling.engine import Engine

MAP_FILES = (
    "classes.tif",
    "classes.tif.aux.xml",
    "confidence.tif",
    "applicability.tif",
    "areas.csv",
    "metrics.json",
    "report.html",
)
EXTRA_FILES = {"probabilities": "probabilities.tif", "polygons": "classes.gpkg"}
OBJECT_FILES = ("segments.tif", "objects.gpkg", "objects.zarr")


def output_names(segmentation: Segmentation | None, cube: bool, outputs: Sequence[str]) -> list[str]:
    """What mapping a scene must be free to write. A `classes.qml` of the user's is left alone instead."""
    return [
        *MAP_FILES,
        *OBJECT_FILES * bool(segmentation),
        *["features.zarr"] * cube,
        *(EXTRA_FILES[own] for own in outputs),
    ]


@dataclass(frozen=True)
class FeaturePlan:
    """All that is settled without the labels."""

    recipe: Recipe
    source: RecipeSource
    scenes: list[Scene]  # the recipe's own first
    stack: FeatureStack  # not yet calibrated
    columns: Columns
    smoothing: Smoothing
    may_narrow: bool  # whether the search may leave the default's wide windows unused
    default_classifier: bool  # whether it is still to be adapted to the labels

    @property
    def folder(self) -> OutputFolder:
        return OutputFolder(
            Path(self.recipe.output), [*self.inputs, *self.recipe.scene.path, *batch_paths(self.recipe.batch)]
        )

    @property
    def workload(self) -> Workload:
        return Workload(self.scenes[0], self.stack, 0)

    @property
    def stores_cube(self) -> bool:
        return self.recipe.compute.store_cube is not False and bool(self.stack.names)

    @property
    def gap(self) -> int:
        return self.stack.halo if self.recipe.validation.gap is None else self.recipe.validation.gap

    @property
    def default_samples(self) -> bool:
        given = self.recipe.labels and "samples" in self.recipe.labels.model_fields_set
        return self.default_classifier and not is_exact(self.recipe.classifier) and not given

    @property
    def inputs(self) -> list[str]:
        return [name for scene in self.scenes for name in scene.files]

    def check_outputs(self) -> None:
        self.folder.check(
            ["model.npz", "review.gpkg", *output_names(self.recipe.segmentation, self.stores_cube, self.recipe.outputs)]
        )

    def start(self, fresh: bool = False, engine: Engine | None = None) -> AbstractContextManager[Job]:
        self.check_outputs()
        return working_in(self.folder, self.recipe.compute, self.inputs, fresh, engine)


@dataclass(frozen=True)
class Plan(FeaturePlan):
    label_settings: LabelSettings
    labels: list[Labels]  # one for each scene
    reference: Reference | None
    legend: list[MapClass]

    @property
    def workload(self) -> Workload:
        return Workload(self.scenes[0], self.stack, len(self.legend))

    @property
    def inputs(self) -> list[str]:
        labels = self.labels + ([self.reference.labels] if self.reference else [])
        return super().inputs + [name for own in labels for name in own.files]

    @property
    def learns_outside(self) -> bool:
        """Whether the last of the scenes is the rest of the first."""
        return bool(self.labels[-1].but)

    def most_samples(self, labelled: float) -> int:
        return default_samples(labelled) if self.default_samples else self.label_settings.samples

    def split(self, points: np.ndarray, samples: np.ndarray, rounds: int) -> Split | None:
        if self.recipe.validation.split == "random":
            return random_split(points, samples, rounds, self.recipe.seed)
        return spatial_split(points, samples, self.gap, rounds, self.recipe.seed)

    def hold_out(self, points: np.ndarray, samples: np.ndarray) -> Split | None:
        """Probabilities are calibrated on it, even where it measures nothing."""
        unwanted = self.reference or self.recipe.validation.split == "none"
        return None if unwanted and "probabilities" not in self.recipe.outputs else self.split(points, samples, ROUNDS)


def plan_features(recipe: Recipe, source: RecipeSource) -> FeaturePlan:
    try:
        scene = open_scene(recipe.scene, mentioned_words(recipe), sharpen=recipe.wants_sharp_colors)
    except UnknownSceneBand as error:
        raise source.error(["scene", "bands"], str(error)) from None
    note_unnamed(scene)
    least_pixels(recipe.min_area, scene.grid.pixel_area(), scene.path)  # refused now, if at all
    recipe = with_band_names(recipe, scene)
    bands = training_bands(scene)
    coarse = is_coarse(len(scene.bands), bands.pixel_size)
    stack, columns = build_stack(recipe, source, scene, coarse)
    classifier, by_default = recipe.classifier, recipe.uses_default and not recipe.segmentation
    smoothing = recipe.smoothing or Smoothing(kind="edges" if by_default else "none")
    if adapts := by_default and classifier.method == "svm":
        classifier = classifier_for_scene(classifier, len(scene.bands), coarse)
        recipe = recipe.model_copy(update={"classifier": classifier})
    searched = classifier.method == "svm" and not classifier.gamma and not classifier.most_vectors
    may_narrow = searched and not recipe.features and (is_exact(classifier) or not adapts)
    if recipe.compute.store_cube is not False:
        Workload(scene, stack, 0).check_disk(OutputFolder(Path(recipe.output)))
    scenes = [scene] + [open_like(more.scene, stack, bands) for more in recipe.training]
    return FeaturePlan(recipe, source, scenes, stack, columns, smoothing, may_narrow, adapts)


def make_plan(recipe: Recipe, source: RecipeSource) -> Plan:
    if not (settings := recipe.labels):
        raise source.error(["labels"], "is required; add it, or give --labels")
    if recipe.validation.area and not recipe.validation.path and not settings.area:
        raise source.error(
            ["validation", "area"], "would test on labels that train too; say where to train with labels.area"
        )
    plan = plan_features(recipe, source)
    grid = plan.scenes[0].grid
    labels = [open_labels(settings, grid, may_miss=_learns_outside(recipe, plan.scenes[0]))]
    usual = labels[0].class_field
    for more, scene in zip(recipe.training, plan.scenes[1:], strict=True):
        labels.append(in_terms_of(labels[0], open_labels(more.labels, scene.grid, usual_field=usual)))
    plan, labels = _with_labels_outside(plan, settings, labels)
    legend, reference = _legend(recipe, source, labels), None
    for number, own in enumerate(labels):
        classes = [find_class(legend, value, ["values"]) for value in own.values]
        labels[number] = own.merged(np.array([classes.index(index) for index in classes], np.int32))
    if recipe.validation.path or recipe.validation.area:
        # With an area alone, the reference is what the labels' own files say there.
        keys = ["background"] + ["path", "field", "layer", "crs", "nodata", "encoding"] * (not recipe.validation.path)
        held = recipe.validation.model_copy(
            update={k: getattr(settings, k) for k in keys if getattr(recipe.validation, k) is None}
        )
        reference = Reference(open_labels(held, grid, "validation", usual), grid, labels[0])
    return Plan(**vars(plan), label_settings=settings, labels=labels, reference=reference, legend=legend)


def _learns_outside(recipe: Recipe, scene: Scene) -> bool:
    """Not by default where the mask is a raster, which may mark clouds, or where it bounds the background."""
    if not recipe.labels or not (scene.mask or recipe.scene.window):
        return False
    harmless = not recipe.labels.background and not (scene.mask and scene.mask.rasters)
    return recipe.uses_default and harmless if recipe.labels.outside is None else recipe.labels.outside


def _with_labels_outside(
    plan: FeaturePlan, settings: LabelSettings, labels: list[Labels]
) -> tuple[FeaturePlan, list[Labels]]:
    """The rest of a scene that is mapped only in part is one more scene to learn from."""
    part = plan.scenes[0]
    if not _learns_outside(plan.recipe, part):
        return plan, labels
    unbounded = part.settings.model_copy(update={"mask": None, "window": None})
    try:
        whole = open_scene(unbounded, mentioned_words(plan.recipe))
        rest = open_labels(settings, whole.grid)
    except InputError as error:
        if settings.outside:
            raise
        # Inputs may fit the part alone, as a raster of its size without georeferencing does.
        warn(
            "Only the part that is mapped is learnt from; set labels.outside to false if you mean that. "
            f"The inputs do not fit the whole scene: {error}"
        )
        return plan, labels
    rest = replace(rest, but=(part.mask, part.grid.extent.moved(*part.grid.corner)), origins=[], flaws={})
    return replace(plan, scenes=[*plan.scenes, whole]), [*labels, rest]


def _legend(recipe: Recipe, source: RecipeSource, labels: list[Labels]) -> list[MapClass]:
    colors = {value: color for own in labels for value, color in own.colors.items()}
    names = {value: name for own in labels for value, name in own.names.items()}
    blocks = zip([recipe.labels, *(more.labels for more in recipe.training)], labels, strict=False)
    pinned = {
        value: code for block, own in list(blocks)[::-1] if block and block.codes for value, code in own.codes.items()
    }
    legend = build_legend([value for own in labels for value in own.values], recipe.classes, colors, names, pinned)
    legend = with_label_codes(legend, {value: code for own in labels[::-1] for value, code in own.codes.items()})
    check_count(len(legend), labels[0].path)
    if len(legend) < 2:
        field = f" in the field '{labels[0].class_field}'" if labels[0].class_field else ""
        raise InputError(
            f"{labels[0].path} has only one class{field}, {listing(entry.name for entry in legend)}, "
            "and a map needs two. "
            "Label another, check labels.field, or name all the unlabelled ground with labels.background."
        )
    weights = recipe.classifier.class_weight
    named: list[tuple[list[str | int], int | str]] = [
        (["veto", i, "class"], veto.target) for i, veto in enumerate(recipe.veto)
    ]
    named += [(["classifier", "class_weight"], key) for key in (weights if isinstance(weights, dict) else ())]
    for keys, wanted in named:
        if find_class(legend, wanted) is None:
            raise source.error(
                keys, f"there is no class '{wanted}'. {suggest(wanted, [entry.name for entry in legend])}"
            )
    return legend
