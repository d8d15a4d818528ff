"""A scene: named bands on one grid, with one validity mask."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from tiledclass.errors import InputError, listing, suggest, warn
from tiledclass.io.gdal import Raster, files_of, open_raster
from tiledclass.io.grid import Grid
from tiledclass.io.raster_bands import RasterBands, alpha_band, has_mask_band, placed_offset
from tiledclass.io.scenes.band_names import band_names, is_numbered, numbered, product_nodata
from tiledclass.io.scenes.masks import Mask, open_mask
from tiledclass.io.scenes.products import find_rasters
from tiledclass.io.settings import SceneSettings
from tiledclass.tiling.tiles import Box, Tiling

MAX_BANDS = 1000
MAX_PIXELS = 10**11


@dataclass(frozen=True)
class Band:
    name: str
    number: int  # among all the bands of all the files, from 1
    own_name: str  # by the product, whatever the recipe calls it
    layer: RasterBands


@dataclass(frozen=True, eq=False)
class Scene:
    """Light enough for a task to carry: paths and georeferencing, no pixels."""

    settings: SceneSettings
    grid: Grid
    bands: tuple[Band, ...]
    available: tuple[Band, ...]  # all but alpha
    files: tuple[str, ...]
    mask: Mask | None = None
    owner: Any = field(default=None, repr=False)  # keeps temporary files alive

    def __repr__(self) -> str:
        return f"<Scene {self.path}: {self.grid.width} x {self.grid.height}, bands {listing(self.names)}>"

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"owner": None}

    @property
    def path(self) -> str:
        return self.settings.path[0]

    @property
    def names(self) -> list[str]:
        return [band.name for band in self.bands]

    @property
    def blocks(self) -> Tiling:
        """Fixed blocks for passes that gather figures, so that the tile size plays no part in them."""
        return self.grid.tiling(1024 if len(self.bands) <= 12 else 512 if len(self.bands) <= 48 else 256)

    @property
    def rasters(self) -> list[Raster]:
        layers = [band.layer for band in self.bands]
        layers += [self.mask.source] if self.mask and isinstance(self.mask.source, RasterBands) else []
        return list(dict.fromkeys(layer.raster for layer in layers))

    def plain(self) -> list[Any]:
        """What its pixels depend on, besides the content of `files`."""
        layers = [band.layer for band in self.bands]
        reading = [(b.number, b.layer.indexes, str(b.layer.nodata), b.layer.alpha, b.layer.offset) for b in self.bands]
        together = [layer.together for layer in layers if layer.together]
        mask = self.mask.source if self.mask else False
        return [self.grid, reading, [layer.grid for layer in layers if layer.offset is None], mask, *together]

    def read(self, box: Box, halo: int = 0) -> np.ndarray:
        """Float32 (band, y, x) of the box and its halo; NaN in all bands where any is invalid, or beyond the edge.

        If the box itself lies outside the mask, nothing is read.
        """
        padded = box.padded(halo)
        values = np.full((len(self.bands), *padded.shape), np.nan, np.float32)
        inside = padded & self.grid.extent
        allowed = self.mask.read(inside) if self.mask and inside.size else None
        if not inside.size or (allowed is not None and not allowed[(box & inside).within(inside)].any()):
            return values
        part = values[:, *inside.within(padded)]
        for layer, positions in self.layers():
            part[positions] = layer.read(inside)
        invalid = np.isnan(part).any(axis=0)
        if allowed is not None:
            invalid |= ~allowed
        if invalid.any():
            np.copyto(part, np.nan, where=invalid)
        return values

    def layers(self) -> list[tuple[RasterBands, list[int]]]:
        """Bands of one file are read together, as they are often interleaved."""
        groups: dict[Any, list[int]] = {}
        for position, band in enumerate(self.bands):
            groups.setdefault(
                (band.layer.raster, band.layer.alpha, band.layer.dtype, band.layer.together and band.layer.nodata), []
            ).append(position)
        joined = []
        for positions in groups.values():
            layers = [self.bands[position].layer for position in positions]
            indexes, nodata = tuple(one.indexes[0] for one in layers), tuple(one.nodata[0] for one in layers)
            joined.append((replace(layers[0], indexes=indexes, nodata=nodata), positions))
        return joined


def open_scene(settings: SceneSettings) -> Scene:
    paths = find_rasters(settings.path)
    layers, names, files = [], [], []
    for path in paths:
        with open_raster(path) as dataset:
            own_layers, own_names = _layers_of(path, dataset, settings.nodata_in == "all")
            layers += own_layers
            names += own_names
            files += files_of(dataset)
    names = [name if name and names.count(name) == 1 else numbered(i + 1) for i, name in enumerate(names)]
    every = [Band(name, i + 1, name, layer) for i, (name, layer) in enumerate(zip(names, layers, strict=True))]
    where, every = settings.path[0], _with_nodata(every, settings)
    grid, every = _on_one_grid(every, _pick(where, every, settings.bands), settings)
    bands = _pick(where, every, settings.bands)
    if len(bands) > MAX_BANDS or grid.extent.size > MAX_PIXELS:
        raise InputError(
            f"{where} has {len(bands)} bands of {grid.width} x {grid.height} pixels, "
            f"over the limit of {MAX_BANDS} bands "
            f"or {MAX_PIXELS:,} pixels. Choose a part with scene.bands or scene.window."
        )
    mask = open_mask(settings.mask, grid) if settings.mask else None
    files += mask.files if mask else []
    return Scene(settings, grid, tuple(bands), tuple(_pick(where, every, None)), tuple(dict.fromkeys(files)), mask)


def _with_nodata(every: list[Band], settings: SceneSettings) -> list[Band]:
    given = settings.nodata
    if not isinstance(given, dict):
        own = {(b.layer.raster.path, b.layer.nodata[0]) for b in every if b.layer.nodata[0] not in (None, given)}
        if (
            given is not None
            and len({band.layer.raster for band in every}) > 1
            and (lost := sorted(p for p in own if p[1] == p[1]))
        ):
            files = listing(f"{path} ({value:g})" for path, value in lost)
            example = f"{{{PureWindowsPath(every[0].layer.raster.path).name}: {given:g}}}"
            warn(f"scene.nodata {given:g} overrides the nodata of {files}. To set it for one file, write {example}.")
        return every if given is None else [replace(b, layer=replace(b.layer, nodata=(given,))) for b in every]
    named = {band.name: {band.number} for band in every}
    named |= {band.name: {band.number} for band in _pick(settings.path[0], every, settings.bands)}
    for band in every:
        for key in (str(band.number), PureWindowsPath(band.layer.raster.path).name.lower()):
            named.setdefault(key, set()).add(band.number)
    values: dict[int, float] = {}
    for key, value in given.items():
        if (numbers := named.get(PureWindowsPath(key).name.lower())) is None:
            raise InputError(
                f"scene.nodata names '{key}', which is no file or band of the scene. {suggest(key, named)}"
            )
        values |= dict.fromkeys(numbers, value)
    return [replace(b, layer=replace(b.layer, nodata=(values[b.number],))) if b.number in values else b for b in every]


def note_unnamed(scene: Scene) -> None:
    if len(scene.bands) > 1 and all(is_numbered(name) for name in scene.names):
        warn(
            f"{scene.path} does not say which band is which, so they are numbered. To use names such as nir "
            "or ndvi, set scene.bands, as in {red: 3, nir: 4}."
        )


def _layers_of(path: str, dataset: Any, together: bool) -> tuple[list[RasterBands], list[str]]:
    if any("complex" in dtype for dtype in dataset.dtypes):
        raise InputError(f"{path} holds complex values. Convert them to amplitude or intensity first.")
    if dataset.colorinterp[0].name == "palette":
        warn(f"{path} has a palette, so its values are colour numbers. Expand it: gdal_translate -expand rgb.")
    raster, grid = Raster.of(path, dataset), Grid.of(dataset)
    alpha, masked, declared = alpha_band(dataset, raster), has_mask_band(dataset), product_nodata(dataset)
    if alpha is None and dataset.count > 1 and dataset.colorinterp[-1].name == "alpha":
        warn(f"The last band of {path} is marked as alpha but holds measurements, so it is used as a band.")
    layers = []
    for index, own, dtype in zip(dataset.indexes, dataset.nodatavals, dataset.dtypes, strict=True):
        value = next((v for v in (own, declared) if v is not None), None)
        layers.append(RasterBands(raster, grid, (index,), (value,), alpha, masked, grid, (0, 0), True, dtype))
    count = dataset.count - (alpha == dataset.count)
    if together:
        layers = [replace(layer, together=tuple(dataset.indexes[:count])) for layer in layers]
    return layers, band_names(dataset, count) + ["alpha"] * (dataset.count - count)


def _pick(where: str, every: Sequence[Band], wanted: dict[str, int | str] | list[int | str] | None) -> list[Band]:
    if wanted is None:
        return [band for band in every if band.layer.indexes != (band.layer.alpha,)]
    lookup = {key: band for band in every for key in (band.name.lower(), str(band.number))}
    bands = []
    for name, key in wanted.items() if isinstance(wanted, dict) else [("", key) for key in wanted]:
        if (band := lookup.get(str(key).strip().lower())) is None:
            raise UnknownSceneBand(
                f"{where} has no band '{key}'. {suggest(key, [b.name for b in every])} Numbers from 1 to "
                f"{len(every)} work too."
            )
        bands.append(replace(band, name=name.lower() or band.name))
    if len({band.name for band in bands}) < len(bands):
        raise UnknownSceneBand(f"a band is named twice in {listing(band.name for band in bands)}. Name each once.")
    # A band chosen as data is no mask.
    as_data = {band.layer.raster for band in bands if band.layer.indexes == (band.layer.alpha,)}
    return [replace(b, layer=replace(b.layer, alpha=None)) if b.layer.raster in as_data else b for b in bands]


class UnknownSceneBand(InputError):
    pass


def _ground_size(grid: Grid, reference: Grid) -> float:
    """The area of a pixel, in pixels of the reference."""
    if not (grid.located and reference.located):
        return reference.extent.size / grid.extent.size
    x, y = reference.to_pixels(*grid.to_world(np.array([0.0, 1, 0]), np.array([0.0, 0, 1])), grid.world_crs)
    return float(abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])))


def _on_one_grid(every: list[Band], chosen: list[Band], settings: SceneSettings) -> tuple[Grid, list[Band]]:
    grids = list(dict.fromkeys(band.layer.grid for band in chosen))
    whole = min(grids, key=lambda own: round(_ground_size(own, grids[0]), 2)) if len(grids) > 1 else grids[0]
    box = whole.extent
    if settings.window:
        column, row, width, height = settings.window
        if not (box := Box(row, column, row + height, column + width) & box).size:
            raise InputError(f"scene.window lies outside the scene's {whole.width} x {whole.height} pixels. Move it.")
    grid = whole.cropped(box) if settings.window else whole
    used = {band.layer.raster for band in chosen}
    placed: dict[Raster, tuple[int, int] | None] = {}
    for layer in {band.layer.raster: band.layer for band in every}.values():
        if layer.raster not in used:
            placed[layer.raster] = None
            continue
        offset = (0, 0) if layer.grid == whole else placed_offset(layer.raster.path, layer.grid, whole, stretch=True)
        if offset is None:
            warn(f"{layer.raster.path} is on another grid, so it is resampled (bilinear) to the finest one.")
        placed[layer.raster] = offset
    moved = {"target": whole, "origin": (box.top, box.left)}
    return grid, [replace(b, layer=replace(b.layer, offset=placed[b.layer.raster], **moved)) for b in every]  # type: ignore[arg-type]
