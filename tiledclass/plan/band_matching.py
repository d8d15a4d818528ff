"""Finding a model's bands in another scene, and noticing when that scene is of another kind."""

import math

import numpy as np

from tiledclass.errors import InputError, listing, warn
from tiledclass.features.base import usual_range
from tiledclass.features.stack import FeatureStack
from tiledclass.io.scenes.band_names import is_numbered
from tiledclass.io.scenes.scene import Scene, open_scene
from tiledclass.io.settings import SceneSettings
from tiledclass.model import TrainingBands

FAR = 3  # a ratio of brightness or pixel size that no season or sun angle explains


def _pixel_size(scene: Scene) -> float | None:
    area = scene.grid.pixel_area()
    return round(math.sqrt(area), 6) if area else None


def training_bands(scene: Scene) -> TrainingBands:
    nodata = scene.settings.nodata
    if isinstance(nodata, dict):  # by band, as other scenes' files have other names
        found = {band.name: band.layer.nodata[0] for band in scene.bands}
        nodata = {name: value for name, value in found.items() if value is not None and math.isfinite(value)}
    return TrainingBands(
        numbers=[band.number for band in scene.bands],
        own_names=[band.own_name for band in scene.bands],
        band_count=len(scene.available),
        pixel_size=_pixel_size(scene),
        nodata=None if isinstance(nodata, float) and not math.isfinite(nodata) else nodata,
        nodata_in=scene.settings.nodata_in,
    )


def open_like(settings: SceneSettings, names: list[str], origin: TrainingBands) -> Scene:
    """The scene with just these bands, in this order."""
    scene = open_scene(settings)
    numbers = dict(zip(names, _find_bands(scene, names, origin), strict=True))
    chosen: dict[str, object] = {"bands": numbers, "nodata_in": settings.nodata_in or origin.nodata_in}
    undeclared = {band.number for band in scene.bands if band.layer.nodata == (None,)}
    if isinstance(origin.nodata, dict) and settings.nodata is None:
        chosen["nodata"] = {
            str(numbers[name]): own for name, own in origin.nodata.items() if numbers.get(name) in undeclared
        }
    elif len(undeclared) == len(scene.bands):
        chosen["nodata"] = origin.nodata
    scene = open_scene(settings.model_copy(update=chosen))
    own = _pixel_size(scene)
    if own and origin.pixel_size and not 2 / 3 < own / origin.pixel_size < 3 / 2:
        warn(
            f"{scene.path} has {own:.3g} m pixels but the model learnt from {origin.pixel_size:.3g} m, so its windows "
            "cover other ground. Resample the scene, or train on one like it."
        )
    return scene


def _find_bands(scene: Scene, names: list[str], origin: TrainingBands) -> list[int]:
    """By name; by position only where no name says otherwise."""
    numbers = {band.name: band.number for band in scene.bands}
    picked = scene.settings.bands
    same_layout = bool(picked) or len(scene.bands) == origin.band_count
    for wanted in (names, origin.own_names):
        if set(wanted) <= set(numbers) and (same_layout or not all(map(is_numbered, wanted))):
            return [numbers[name] for name in wanted]
    places = range(1, len(names) + 1) if picked else origin.numbers
    if len(scene.bands) == (len(names) if picked else origin.band_count) and all(
        0 < p <= len(scene.bands) for p in places
    ):
        found = [scene.bands[place - 1] for place in places]
        if all(
            is_numbered(band.name) or band.name in (name, own) or (is_numbered(name) and is_numbered(own))
            for band, name, own in zip(found, names, origin.own_names, strict=True)
        ):
            if not picked and len(found) > 1:
                warn(
                    f"The bands of {scene.path} cannot be matched by name, "
                    "so they are taken to be in the model's order."
                )
            return [band.number for band in found]
    example = ", ".join(f"{name}: {number}" for name, number in zip(names[:3], origin.numbers, strict=False))
    raise InputError(
        f"The model needs the bands {listing(names)}, from a scene of {origin.band_count}, but {scene.path} has "
        f"{listing(scene.names)}. If it holds them, say where with scene.bands, "
        f"as in --set 'scene.bands={{{example}}}'."
    )


def note_scale(scene: Scene, sample: np.ndarray, stack: FeatureStack) -> None:
    odd = []
    for name, values, (low, high) in zip(stack.bands, sample, stack.ranges, strict=True):
        own_low, own_high = usual_range(values)
        ratio = max(abs(own_low), abs(own_high)) / max(abs(low), abs(high))
        if not 1 / FAR < ratio < FAR or own_low > high + (high - low) or own_high < low - (high - low):
            odd.append(f"{name} spans {own_low:.4g} to {own_high:.4g} against {low:.4g} to {high:.4g}")
    if odd:
        warn(
            f"{scene.path} is on a far-off scale from the model's scene ({listing(odd, 3)}), "
            "so its map is likely wrong. "
            "Bring both to the same units, or train on this scene too."
        )
