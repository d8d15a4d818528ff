"""Finding a model's bands in another scene, and noticing when that scene is of another kind."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tiledclass.errors import InputError, listing, warn
from tiledclass.features.base import usual_range
from tiledclass.features.stack import FeatureStack
from tiledclass.io.scenes.band_names import is_numbered
from tiledclass.io.scenes.bands import find_band
from tiledclass.io.scenes.opening import available_bands, scene_of
from tiledclass.io.scenes.products import find_files
from tiledclass.io.scenes.scene import Band, Scene
from tiledclass.io.settings import Exclude, SceneSettings
from tiledclass.model import TrainingBands
from tiledclass.plan.units import in_units

NARROW_NIR = ("Landsat 8", "Landsat 9", "HLS L30")  # their NIR is that of Sentinel-2's band 8A, and not of band 8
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
        sensor=scene.product.sensor,
        sensor_numbers=[band.facts.number for band in scene.bands],
        units=[band.facts.units for band in scene.bands],
        date=scene.product.date,
        sun_elevation=scene.product.sun_elevation,
        crs=scene.grid.world_crs,
        image_bands=[
            i for i, band in enumerate(scene.bands) if band.is_image or not any(b.is_image for b in scene.bands)
        ],
        pansharpen=bool(scene.pan and scene.settings.pansharpen),
        exclude=[
            own.model_copy(update={"band": band.own_name})
            for own in scene.settings.exclude
            if not own.path
            and (band := find_band(scene.available, own.band or "") or find_band(scene.bands, own.band or ""))
        ],
    )


def open_like(settings: SceneSettings, stack: FeatureStack, origin: TrainingBands) -> Scene:
    """The scene with just the stack's bands, in its order and in its units."""
    groups, names = find_files(settings.path), stack.bands
    found = _find_bands(settings, available_bands(groups, settings), names, origin)
    numbers = {name: band.number for name, band in zip(names, found, strict=True)}
    chosen: dict[str, object] = {"bands": numbers, "nodata_in": settings.nodata_in or origin.nodata_in}
    if settings.nodata is None:
        undeclared = {band.number for band in found if band.layer.nodata == (None,)}
        if isinstance(origin.nodata, dict):
            chosen["nodata"] = {
                str(numbers[n]): own for n, own in origin.nodata.items() if numbers.get(n) in undeclared
            }
        elif len(undeclared) == len(found):
            chosen["nodata"] = origin.nodata
    if "exclude" not in settings.model_fields_set:
        every = available_bands(groups, settings.model_copy(update={"bands": None}))
        chosen["exclude"] = _exclusions_like(settings.path[0], every, origin)
    scene = scene_of(groups, settings.model_copy(update=chosen), sharpen=origin.pansharpen)
    if origin.sensor and scene.product.sensor not in (None, origin.sensor):
        note = f"The model learnt from {origin.sensor}, so bands are matched by what they measure."
        scene = replace(scene, notes=(*scene.notes, note))
    scene = in_units(scene, origin, stack.ranges)
    own = _pixel_size(scene)
    if own and origin.pixel_size and not 2 / 3 < own / origin.pixel_size < 3 / 2:
        warn(
            f"{scene.path} has {own:.3g} m pixels but the model learnt from {origin.pixel_size:.3g} m, so its windows "
            "cover other ground. Resample the scene, or train on one like it."
        )
    return scene


def _exclusions_like(where: str, every: Sequence[Band], origin: TrainingBands) -> list[Exclude]:
    kept = []
    for own in origin.exclude:
        if find_band(every, own.band or "") and (len(every) == origin.band_count or not is_numbered(str(own.band))):
            kept.append(own)
        else:
            warn(
                f"The model's scene had pixels left out by its band {own.band}, which {where} lacks. "
                "If it has clouds, set scene.exclude."
            )
    return kept


def _find_bands(settings: SceneSettings, bands: list[Band], names: list[str], origin: TrainingBands) -> list[Band]:
    """By name; by the sensor's numbers unless both sensors are known; by position only where no name says otherwise."""
    where, picked, by_name = settings.path[0], settings.bands, {band.name: band for band in bands}
    same_layout = bool(picked) or origin.band_count in (len(bands), sum(band.facts.measured for band in bands))
    sensor = next((band.product.sensor for band in bands if band.product), None)
    if origin.sensor in NARROW_NIR and "nir_narrow" in by_name and not picked:
        by_name["nir"] = by_name["nir_narrow"]
    if sensor in NARROW_NIR and "nir" in by_name and "nir" not in origin.own_names and not picked:
        by_name["nir_narrow"] = by_name["nir"]
    for wanted in (names, origin.own_names):
        if set(wanted) <= set(by_name) and (same_layout or not all(map(is_numbered, wanted))):
            return [by_name[name] for name in wanted]
    if not (sensor and origin.sensor):
        numbers = origin.sensor_numbers or [None] * len(names)
        keys = [own if own in by_name else number or own for own, number in zip(origin.own_names, numbers, strict=True)]
        found = [band for key in keys if (band := find_band(bands, key))]
        if len({band.number for band in found}) == len(names) and (same_layout or not all(map(is_numbered, keys))):
            if sensor or origin.sensor:
                warn(
                    f"The sensor of {'the model' if sensor else where} is not known, so bands are matched by their "
                    f"numbers ({listing(keys)}). That is right only if it is {sensor or origin.sensor} too."
                )
            return found
    places = range(1, len(names) + 1) if picked else origin.numbers
    if same_layout and (not picked or len(bands) == len(names)) and all(0 < p <= len(bands) for p in places):
        found = [bands[place - 1] for place in places]
        if all(
            is_numbered(band.name) or band.name in (name, own) or (is_numbered(name) and is_numbered(own))
            for band, name, own in zip(found, names, origin.own_names, strict=True)
        ):
            if not picked and len(found) > 1:
                warn(f"The bands of {where} cannot be matched by name, so they are taken to be in the model's order.")
            return found
    lacking = [name for name, own in zip(names, origin.own_names, strict=True) if not {name, own} & set(by_name)]
    example = ", ".join(f"{name}: {number}" for name, number in zip(names[:3], origin.numbers, strict=False))
    raise InputError(
        f"The model needs the bands {listing(names)}, from a scene of {origin.band_count}, but {where} has "
        f"{listing(by_name)}{f', and so lacks {listing(lacking)}' * (len(lacking) < len(names))}. "
        f"If it holds them, say where with scene.bands, "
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
