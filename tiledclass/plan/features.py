"""A recipe's features, checked against the scene's bands."""

import re
from typing import Any

from tiledclass.errors import InputError, suggest, warn
from tiledclass.features.base import Default, PixelFeature
from tiledclass.features.channels import Bands, UnknownBand
from tiledclass.features.pretrained.feature import Pretrained
from tiledclass.features.pretrained.network import Network
from tiledclass.features.pretrained.weights import load_network
from tiledclass.features.spectral import Spectral
from tiledclass.features.stack import Columns, FeatureStack
from tiledclass.io.scenes.bands import find_band
from tiledclass.io.scenes.scene import Scene
from tiledclass.objects.colors import ColorSpace
from tiledclass.recipe.defaults import object_features, pixel_features
from tiledclass.recipe.loading import RecipeSource
from tiledclass.recipe.schema import Recipe

MAX_FEATURES = 10_000


def _mentions(recipe: Recipe) -> list[str]:
    """The texts in which a recipe names bands."""
    lists = [getattr(own, "bands", None) or () for own in (*(recipe.features or ()), recipe.segmentation)]
    lists += [pair for own in recipe.features or () for pair in getattr(own, "pairs", None) or ()]
    return [str(text).lower() for own in (*lists, [veto.feature for veto in recipe.veto]) for text in own]


def mentioned_words(recipe: Recipe) -> set[str]:
    return {word for text in _mentions(recipe) for word in re.findall(r"\w+", text)}


def with_band_names(recipe: Recipe, scene: Scene) -> Recipe:
    """With each band called as the scene calls it, where the recipe has another name for it, such as b4 for red."""
    words = {part for word in mentioned_words(recipe) for part in (word, *word.split("_"))} - set(scene.names)
    names = {word: band.name for word in words if not word.isdecimal() and (band := find_band(scene.bands, word))}
    if not names:
        return recipe
    pattern = re.compile(rf"(?<![^\W_])({'|'.join(sorted(names, key=len, reverse=True))})(?![^\W_])")

    def respelled(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(respelled, value))
        known = not isinstance(value, str) or value.lower() in scene.names
        return value if known else pattern.sub(lambda match: names[match[1]], value.lower())

    def block(own: Any) -> Any:
        keys = {"bands", "pairs", "feature"} & own.model_fields_set if own else ()
        return own and own.model_copy(update={key: respelled(getattr(own, key)) for key in keys})

    changes = {"features": recipe.features and list(map(block, recipe.features)), "veto": list(map(block, recipe.veto))}
    return recipe.model_copy(update=changes | {"segmentation": block(recipe.segmentation)})


def build_stack(recipe: Recipe, source: RecipeSource, scene: Scene, coarse: bool) -> tuple[FeatureStack, Columns]:
    objects, bands = recipe.segmentation is not None, Bands(scene.names)
    columns_of = FeatureStack.object_columns if objects else FeatureStack.pixel_columns
    pan = next((band.name for band in scene.bands if scene.pan and band.number == scene.pan.number), None)
    defaults = (object_features if objects else pixel_features)(scene.names, coarse, pan)
    features: list[object] = []
    loaded: list[Network] = []
    for index, feature in enumerate(recipe.features or [Default()]):
        try:
            if isinstance(feature, PixelFeature):
                feature.channels(bands)
        except InputError as error:
            raise source.error(["features", index, "bands"], str(error)) from None
        if isinstance(feature, Pretrained):
            feature = feature.model_copy(update={"bands": feature.inputs(bands)})
            loaded.append(_network(feature, source, index))
        features += defaults if isinstance(feature, Default) else [feature]
    stack = FeatureStack.model_validate({"bands": scene.names, "features": features})
    count = sum(len(feature.names(channel)) for feature, channel in stack.steps())
    if count > MAX_FEATURES:
        raise source.error(
            ["features"], f"make {count:,} values a pixel, over the limit of {MAX_FEATURES:,}; give them fewer bands"
        )
    for index, veto in enumerate(recipe.veto):
        if veto_column(bands, columns_of(stack).names, veto.feature) is None:
            try:  # a channel is computed for the veto's sake alone
                extra = Spectral(
                    bands=[bands.channel(veto.feature)], part="unused", statistics=["mean"] if objects else None
                )
            except UnknownBand as error:
                unknown = f"'{veto.feature.lower()}'" in str(error)
                why = suggest(veto.feature, columns_of(stack).names) if unknown else error
                raise source.error(["veto", index, "feature"], f"there is no feature '{veto.feature}': {why}") from None
            stack = FeatureStack(bands=scene.names, features=[*stack.features, extra])
    if recipe.segmentation:
        try:
            ColorSpace.of(recipe.segmentation, stack)
        except UnknownBand as error:
            raise source.error(["segmentation", "bands"], str(error)) from None
    if recipe.classifier.kernel == "composite" and not {"spectral", "spatial"} <= set(columns_of(stack).parts):
        warn("The composite kernel needs spectral and spatial features. With one kind only, it is that part's kernel.")
    networks = dict(zip(stack.pretrained(), loaded, strict=True))
    return stack.model_copy(update={"networks": networks}), columns_of(stack)


def _network(feature: Pretrained, source: RecipeSource, index: int) -> Network:
    try:
        return load_network(feature.weights)
    except InputError as error:
        raise source.error(["features", index], str(error)) from None


def veto_column(bands: Bands, names: list[str], feature: str) -> int | None:
    try:
        channel = bands.channel(feature)
    except UnknownBand:
        channel = feature
    return next(
        (names.index(n) for n in (feature, channel, f"mean({feature})", f"mean({channel})") if n in names), None
    )
