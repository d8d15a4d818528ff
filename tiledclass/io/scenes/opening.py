"""From a recipe's `scene` block to a scene."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from tiledclass.errors import InputError, listing, suggest, warn
from tiledclass.io.gdal import Raster
from tiledclass.io.grid import Grid
from tiledclass.io.labels.areas import open_area
from tiledclass.io.raster_bands import placed_offset
from tiledclass.io.scenes.band_names import ROLES, is_numbered
from tiledclass.io.scenes.bands import bands_of, find_band, pick, usual_bands, with_nodata
from tiledclass.io.scenes.masks import Exclusion, open_exclusion
from tiledclass.io.scenes.products import find_files
from tiledclass.io.scenes.scene import Band, Scene
from tiledclass.io.scenes.scene_file import SceneFile
from tiledclass.io.settings import SceneSettings
from tiledclass.tiling.tiles import Box

MAX_BANDS = 1000
MAX_PIXELS = 10**11
LEAST_COARSENESS = 1.4

Files = Sequence[Sequence[SceneFile]]


def open_scene(settings: SceneSettings, asked: Collection[str] = (), sharpen: bool = False) -> Scene:
    """`asked` are bands that the recipe mentions. `sharpen` holds where `scene.pansharpen` is not set."""
    return scene_of(find_files(settings.path), settings, asked, sharpen)


def available_bands(groups: Files, settings: SceneSettings) -> list[Band]:
    """Those that `scene.bands` picks, or else all that it could."""
    return pick(settings.path[0], bands_of(groups, False), settings.bands)


def scene_of(groups: Files, settings: SceneSettings, asked: Collection[str] = (), sharpen: bool = False) -> Scene:
    where, every = settings.path[0], with_nodata(bands_of(groups, settings.nodata_in == "all"), settings)
    renamed = {band.number: band for band in pick(where, every, settings.bands)}
    named = [replace(renamed.get(band.number, band), aliases=(band.name, *band.aliases)) for band in every]
    flags = {i: _flag_band(where, named, own.band or "") for i, own in enumerate(settings.exclude) if not own.path}
    chosen = (
        pick(where, every, settings.bands)
        if settings.bands
        else usual_bands(where, every, groups, flags.values(), asked)
    )
    chosen_pan = _pan_of([*chosen, *every] if settings.pansharpen else chosen)  # it need not be a feature itself
    grid, every = _on_one_grid(every, [*chosen, *filter(None, [chosen_pan])], flags.values(), settings)
    pan = every[chosen_pan.number - 1] if chosen_pan else None
    bands = [
        _with_coarseness(replace(own, layer=replace(every[own.number - 1].layer, alpha=own.layer.alpha)), pan)
        for own in chosen
    ]
    if len(bands) > MAX_BANDS or grid.extent.size > MAX_PIXELS:
        raise InputError(
            f"{where} has {len(bands)} bands of {grid.width} x {grid.height} pixels, "
            f"over the limit of {MAX_BANDS} bands "
            f"or {MAX_PIXELS:,} pixels. Choose a part with scene.bands or scene.window."
        )
    pan = pan if any(band.coarseness > 1 for band in bands) else None
    if pan and settings.pansharpen is None and sharpen:
        settings = settings.model_copy(update={"pansharpen": True})
    mask = open_area(settings.mask, grid, "mask") if settings.mask else None
    exclusions = [
        Exclusion.of(own, every[flags[i] - 1].layer, []) if i in flags else open_exclusion(own, grid)
        for i, own in enumerate(settings.exclude)
    ]
    # A product's further layers count only if they are read.
    read = {band.layer.raster for band in every if band.facts.measured or band.number in flags.values()}
    read |= {band.layer.raster for band in bands}
    files = [name for parts in groups if parts[0].bands.raster in read for part in parts for name in part.files]
    files += [name for area in (mask, *(own.area for own in exclusions)) if area for name in area.files]
    available = tuple(pick(where, every, None))
    scene = Scene(settings, grid, tuple(bands), available, tuple(dict.fromkeys(files)), mask, tuple(exclusions), pan)
    return replace(scene, notes=_notes(scene))


def _flag_band(where: str, every: Sequence[Band], key: int | str) -> int:
    if (band := find_band(every, key)) is None:
        raise InputError(
            f"scene.exclude names the band '{key}', which {where} lacks. {suggest(key, [own.name for own in every])} "
            "If it is a file of its own, give the product's folder as the scene, or that file as scene.exclude.path."
        )
    return band.number


def _pan_of(bands: Sequence[Band]) -> Band | None:
    return next((band for band in bands if "pan" in (band.name, band.own_name)), None)


def _with_coarseness(band: Band, pan: Band | None) -> Band:
    """Only reflected light is sharpened: not heat, flags, or an elevation model beside the image."""
    if not pan or pan.layer.grid != pan.layer.target or band.layer.offset is not None or not band.facts.measured:
        return band
    optical = {band.name, band.own_name} & set(ROLES.values()) or band.layer.raster.count > 1
    ratio = math.sqrt(_ground_size(band.layer.grid, pan.layer.grid))
    return replace(band, coarseness=ratio) if optical and ratio >= LEAST_COARSENESS else band


def _notes(scene: Scene) -> tuple[str, ...]:
    """What is usual for a product is a note. Anything else that is resampled gets a warning."""
    product, notes = scene.product, []
    if product.sensor:
        taken = f", taken on {product.date}" if product.date else ""
        notes.append(f"It is from {product.sensor}{taken}, and is read as the bands {listing(scene.names, 20)}.")
    if parts := max(len(band.layer.parts) for band in scene.bands):
        notes.append(f"Its {parts} parts are read as one mosaic.")
    sharpened = [band for band in scene.bands if band.coarseness > 1 and scene.settings.pansharpen]
    resampled = [band for band in scene.bands if band.layer.offset is None and band not in sharpened]
    if sharpened:
        notes.append(f"The bands {listing(b.name for b in sharpened)} are resampled to the pan band, and pansharpened.")
    elif scene.settings.pansharpen:
        warn(f"{scene.path} has no band called pan that is finer than the others, so nothing is pansharpened.")
    if own := [band.name for band in resampled if band.product and band.product.sensor]:
        notes.append(f"The bands {listing(own)} are resampled (bilinear) to the finest grid.")
    for band in (band for band in resampled if band.name not in own):
        warn(f"{band.layer.raster.path} is on another grid, so it is resampled (bilinear) to the finest one.")
    clouds = [band for band in scene.available if band.facts.clouds]
    if clouds and not scene.exclusions:
        notes.append(f"To leave out its clouds, set scene.exclude to {cloud_setting(clouds[0])}.")
    return tuple(notes)


def cloud_setting(band: Band) -> str:
    keys = (f"{key}: {list(numbers)}" for key, numbers in (band.facts.clouds or {}).items())
    return f"{{band: {band.name}, {', '.join(keys)}}}"


def note_unnamed(scene: Scene) -> None:
    if len(scene.bands) > 1 and all(is_numbered(name) for name in scene.names):
        warn(
            f"{scene.path} does not say which band is which, so they are numbered. To use names such as nir "
            "or ndvi, set scene.bands, as in {red: 3, nir: 4}."
        )


def _ground_size(grid: Grid, reference: Grid) -> float:
    """The area of a pixel, in pixels of the reference."""
    if not (grid.located and reference.located):
        return reference.extent.size / grid.extent.size
    x, y = reference.to_pixels(*grid.to_world(np.array([0.0, 1, 0]), np.array([0.0, 0, 1])), grid.world_crs)
    return float(abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])))


def _on_one_grid(
    every: list[Band], chosen: list[Band], flags: Collection[int], settings: SceneSettings
) -> tuple[Grid, list[Band]]:
    grids = list(dict.fromkeys(band.layer.grid for band in chosen))
    whole = min(grids, key=lambda own: round(_ground_size(own, grids[0]), 2)) if len(grids) > 1 else grids[0]
    box = whole.extent
    if settings.window:
        column, row, width, height = settings.window
        if not (box := Box(row, column, row + height, column + width) & box).size:
            raise InputError(f"scene.window lies outside the scene's {whole.width} x {whole.height} pixels. Move it.")
    grid = whole.cropped(box) if settings.window else whole
    placed: dict[Raster, tuple[int, int] | None] = {
        layer.raster: (0, 0)
        if layer.grid == whole
        else placed_offset(layer.raster.path, layer.grid, whole, stretch=True)
        for layer in {b.layer.raster: b.layer for b in (*chosen, *(every[number - 1] for number in flags))}.values()
    }
    moved = {"target": whole, "origin": (box.top, box.left)}
    return grid, [replace(b, layer=replace(b.layer, offset=placed.get(b.layer.raster), **moved)) for b in every]  # type: ignore[arg-type]
