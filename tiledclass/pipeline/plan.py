"""Opening and checking every input, and settling the defaults, before any long work."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tiledclass.errors import InputError, listing, suggest, warn
from tiledclass.features.base import PixelFeature
from tiledclass.features.channels import Bands, UnknownBand
from tiledclass.features.spectral import Spectral
from tiledclass.features.stack import FeatureStack
from tiledclass.io.class_values import check_count
from tiledclass.io.folder import Folder
from tiledclass.io.labels import Labels, open_labels
from tiledclass.io.legend import MapClass, build_legend, find_class
from tiledclass.io.scene import Scene, UnknownSceneBand, note_unnamed, open_scene
from tiledclass.learn.smoothing import Smoothing
from tiledclass.objects.colors import ColorSpace
from tiledclass.pipeline.matching import open_like, origin_of
from tiledclass.pipeline.sizing import Workload
from tiledclass.recipe.defaults import default_features, default_smoothing, is_coarse
from tiledclass.recipe.loading import Source
from tiledclass.recipe.schema import Recipe

MAX_FEATURES = 10_000


@dataclass(frozen=True)
class Plan:
    recipe: Recipe  # with its defaults settled
    source: Source
    scenes: list[Scene]  # the recipe's own first
    labels: list[Labels]  # one for each scene, or none
    reference: Labels | None
    legend: list[MapClass]
    stack: FeatureStack  # not yet calibrated
    may_narrow: bool = False  # whether the search may leave the default's wide windows unused

    @property
    def folder(self) -> Folder:
        return Folder(Path(self.recipe.output))

    @property
    def workload(self) -> Workload:
        return Workload(self.scenes[0], self.stack, len(self.legend))

    @property
    def stores_cube(self) -> bool:
        return self.recipe.compute.store_cube is not False and bool(self.stack.names)

    @property
    def smoothing(self) -> Smoothing:
        return self.recipe.smoothing or Smoothing()

    @property
    def gap(self) -> int:
        return self.stack.halo if self.recipe.validation.gap is None else self.recipe.validation.gap

    @property
    def inputs(self) -> list[str]:
        labels = [*self.labels, *filter(None, [self.reference])]
        return [name for item in self.scenes for name in item.files] + [name for item in labels for name in item.files]


def make_plan(recipe: Recipe, source: Source, labelled: bool = True) -> Plan:
    if labelled and not recipe.labels:
        raise source.error(["labels"], "is required; add it, or give --labels")
    try:
        scene = open_scene(recipe.scene)
    except UnknownSceneBand as error:
        raise source.error(["scene", "bands"], str(error)) from None
    note_unnamed(scene)
    coarse = is_coarse(len(scene.bands), origin_of(scene).pixel_size)
    stack = build_stack(recipe, source, scene, coarse)
    smoothing = recipe.smoothing or Smoothing(
        **({} if recipe.features or recipe.segmentation else default_smoothing(coarse))
    )
    searched = recipe.classifier.method == "svm" and not recipe.classifier.gamma
    may_narrow = searched and not recipe.features
    recipe = recipe.model_copy(update={"features": stack.features, "smoothing": smoothing})
    if recipe.compute.store_cube is not False:
        Workload(scene, stack, 0).check_disk(Folder(Path(recipe.output)))
    scenes = [scene] + [open_like(more.scene, scene.names, origin_of(scene)) for more in recipe.training]
    if not labelled or not recipe.labels:
        return Plan(recipe, source, scenes, [], None, [], stack)
    labels = [open_labels(recipe.labels, scene.grid)]
    usual = labels[0].class_field
    labels += [
        open_labels(more.labels, own.grid, usual_field=usual)
        for more, own in zip(recipe.training, scenes[1:], strict=True)
    ]
    legend = _legend(recipe, source, labels)
    reference = None
    if recipe.validation.path:
        background = recipe.validation.background or recipe.labels.background
        reference = open_labels(
            recipe.validation.model_copy(update={"background": background}), scene.grid, "validation", usual
        )
    return Plan(recipe, source, scenes, labels, reference, legend, stack, may_narrow)


def build_stack(recipe: Recipe, source: Source, scene: Scene, coarse: bool) -> FeatureStack:
    objects, bands = recipe.segmentation is not None, Bands(scene.names)
    features: Any = recipe.features or default_features(scene.names, coarse, objects)
    stack = FeatureStack(bands=scene.names, features=features)
    count = 0
    for index, feature in enumerate(stack.features):
        try:
            if isinstance(feature, PixelFeature):
                channels = feature.channels(bands)
                count += len(channels) * len(feature.names(channels[0]))
        except InputError as error:
            raise source.error(["features", index, "bands"], str(error)) from None
    if count > MAX_FEATURES:
        raise source.error(
            ["features"], f"make {count:,} values a pixel, over the limit of {MAX_FEATURES:,}; give them fewer bands"
        )
    for index, veto in enumerate(recipe.veto):
        if veto_column(stack, objects, veto.feature) is None:
            try:  # a channel is computed for the veto's sake alone
                extra = Spectral(
                    bands=[bands.channel(veto.feature)], part="unused", statistics=["mean"] if objects else None
                )
            except UnknownBand as error:
                why = (
                    error
                    if f"'{veto.feature.lower()}'" not in str(error)
                    else suggest(veto.feature, stack.columns(objects)[0])
                )
                raise source.error(["veto", index, "feature"], f"there is no feature '{veto.feature}': {why}") from None
            stack = FeatureStack(bands=scene.names, features=[*stack.features, extra])
    if recipe.segmentation:
        try:
            ColorSpace.of(recipe.segmentation, stack)
        except UnknownBand as error:
            raise source.error(["segmentation", "bands"], str(error)) from None
    if recipe.classifier.kernel == "composite" and not {"spectral", "spatial"} <= set(stack.columns(objects)[1]):
        warn("The composite kernel needs spectral and spatial features. With one kind only, it is that part's kernel.")
    return stack


def veto_column(stack: FeatureStack, objects: bool, feature: str) -> int | None:
    names = stack.columns(objects)[0]
    try:
        channel = Bands(stack.bands).channel(feature)
    except UnknownBand:
        channel = feature
    return next(
        (names.index(n) for n in (feature, channel, f"mean({feature})", f"mean({channel})") if n in names), None
    )


def _legend(recipe: Recipe, source: Source, labels: list[Labels]) -> list[MapClass]:
    colors = {value: color for own in labels for value, color in own.colors.items()}
    names = {value: name for own in labels for value, name in own.names.items()}
    legend = build_legend([value for own in labels for value in own.values], recipe.classes, colors, names)
    check_count(len(legend), labels[0].path)
    if len(legend) < 2:
        field = f" in the field '{labels[0].class_field}'" if labels[0].class_field else ""
        raise InputError(
            f"{labels[0].path} has only one class{field}, {listing(entry.name for entry in legend)}, "
            "and a map needs two. "
            "Label another, check labels.field, or name all the unlabelled ground with labels.background."
        )
    weights = recipe.classifier.class_weight
    named: list[tuple[list[Any], Any]] = [(["veto", i, "class"], veto.target) for i, veto in enumerate(recipe.veto)]
    named += [(["classifier", "class_weight"], key) for key in (weights if isinstance(weights, dict) else ())]
    for keys, wanted in named:
        if find_class(legend, wanted) is None:
            raise source.error(
                keys, f"there is no class '{wanted}'. {suggest(wanted, [entry.name for entry in legend])}"
            )
    return legend
