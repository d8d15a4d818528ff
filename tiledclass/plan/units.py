"""Bringing a scene's stored values to the units of the scene that a model learnt from."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tiledclass.errors import listing, warn
from tiledclass.io.scenes.description import Units
from tiledclass.io.scenes.scene import Band, Scene
from tiledclass.model import TrainingBands
from tiledclass.tiling.tiles import Box

MOST_REFLECTANCE = 2
_PLAIN = Units(scale=1)


def in_units(scene: Scene, origin: TrainingBands, ranges: Sequence[tuple[float, float]]) -> Scene:
    """`ranges` are those of the model's bands, if they are known yet."""
    if not origin.units:  # a model that recorded none
        return scene
    bands, doubts = [], dict[str, list[str]]()
    for index, (band, wanted) in enumerate(zip(scene.bands, origin.units, strict=True)):
        own = band.facts.units
        # Values that stay near 1 and declare no scale are the reflectance itself.
        if wanted and not own and wanted.scale < 0.01 and "float" in band.layer.dtype:
            own = _PLAIN if _highest(band) < MOST_REFLECTANCE else None
        if (
            own
            and not wanted
            and ranges
            and (own.scale == 1 or (own.scale < 0.01 and ranges[index][1] < MOST_REFLECTANCE))
        ):
            wanted = _PLAIN
        if own and wanted and {own.quantity, wanted.quantity} == {"reflectance", "surface reflectance"}:
            doubts.setdefault("only one of the two is corrected for the atmosphere", []).append(band.name)
        conversion = own.to(wanted) if own and wanted else None
        if own and wanted and not conversion:
            doubts.setdefault(f"it holds {own.quantity}, and the model's scene {wanted.quantity}", []).append(band.name)
        elif not conversion and (known := own or wanted) and (known.offset or origin.sensor == "Sentinel-2"):
            doubts.setdefault("only one of the two declares a scale and an offset", []).append(band.name)
        bands.append(replace(band, conversion=conversion or (1, 0)))
    for cause, names in doubts.items():
        warn(f"The values of {scene.path} may not be like the model's in {listing(names, 4)}: {cause}. Check its map.")
    converted = [
        f"{b.name} times {b.conversion[0]:.6g} {b.conversion[1]:+.6g}" for b in bands if b.conversion != (1, 0)
    ]
    notes = [f"Its values are converted to the model's units: {listing(converted, 4)}."] * bool(converted)
    return replace(scene, bands=tuple(bands), notes=(*scene.notes, *notes))


def _highest(band: Band) -> float:
    """Of a few rows, and leaving out glints."""
    grid = band.layer.grid
    rows = np.unique(np.linspace(0, grid.height - 1, 9).astype(int)).tolist()
    values = np.concatenate([band.layer.read_own(Box(y, 0, y + 1, grid.width)).ravel() for y in rows])
    return float(np.nanpercentile(values, 98)) if np.isfinite(values).any() else np.inf


def sunlight(scene: Scene, origin: TrainingBands) -> np.ndarray | None:
    """Gains and offsets (2, band) that put a scene of radiances under the sun of the model's scene.

    None unless both products are calibrated. Reflectances allow for the sun already.
    """
    shift = np.array([np.ones(len(scene.bands)), np.zeros(len(scene.bands))])
    suns = [_irradiance(own.date, own.sun_elevation) for own in (origin, scene.product)]
    for index in origin.image_bands:
        band, wanted = scene.bands[index], origin.units[index]
        if not (wanted and band.facts.units and band.facts.units.to(wanted)) or wanted.quantity == "declared":
            return None
        if wanted.quantity == "radiance" and "thermal" not in band.own_name:
            if not (suns[0] and suns[1]):
                return None
            shift[:, index] = suns[0] / suns[1], (suns[0] / suns[1] - 1) * wanted.offset / wanted.scale
    return shift


def _irradiance(date: str | None, elevation: float | None) -> float | None:
    """Up to a constant. The earth is nearest to the sun on 4 January."""
    if not date or not elevation or elevation < 1:
        return None
    day = (int(date[5:7]) - 1) * 30.4 + int(date[8:])
    return math.sin(math.radians(elevation)) / (1 - 0.01672 * math.cos(math.radians(0.9856 * (day - 4)))) ** 2
