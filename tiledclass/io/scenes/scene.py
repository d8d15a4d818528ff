"""A scene: named bands on one grid, with one validity mask."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tiledclass.errors import listing, without_secrets
from tiledclass.io.decoded import Decoded
from tiledclass.io.gdal import Raster
from tiledclass.io.grid import Grid
from tiledclass.io.labels.areas import Area
from tiledclass.io.raster_bands import RasterBands
from tiledclass.io.scenes.band_names import ROLES
from tiledclass.io.scenes.description import BandFacts, Description
from tiledclass.io.scenes.masks import Exclusion
from tiledclass.io.scenes.pansharpening import detail
from tiledclass.io.settings import SceneSettings
from tiledclass.tiling.tiles import Box, Tiling


@dataclass(frozen=True)
class Band:
    name: str
    number: int  # among all the bands of all the files, from 1
    own_name: str  # by the product, whatever the recipe calls it
    layer: RasterBands
    facts: BandFacts
    product: Description | None
    aliases: tuple[str, ...]  # its number on the sensor, and what the file alone calls it
    coarseness: float = 1  # its pixels' width in those of the pan band, if that can sharpen it
    conversion: tuple[float, float] = (1, 0)  # the gain and offset to a model's units

    @property
    def is_image(self) -> bool:
        """Whether it is of light, as far as anything tells."""
        known = self.product or {self.name, self.own_name} & set(ROLES.values()) or self.facts.number
        return self.facts.measured and bool(known or self.layer.raster.count > 1)


@dataclass(frozen=True, eq=False)
class Scene:
    """Light enough for a task to carry: paths and georeferencing, no pixels."""

    settings: SceneSettings
    grid: Grid
    bands: tuple[Band, ...]
    available: tuple[Band, ...]  # all but alpha
    files: tuple[str, ...]
    mask: Area | None = None
    exclusions: tuple[Exclusion, ...] = ()
    pan: Band | None = None  # if it is finer than other bands
    notes: tuple[str, ...] = ()  # how it is read, for the user
    decoded: Decoded | None = None
    owner: Any = field(default=None, repr=False)  # keeps temporary files alive

    def __repr__(self) -> str:
        return f"<Scene {self.path}: {self.grid.width} x {self.grid.height}, bands {listing(self.names)}>"

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"owner": None}

    @property
    def path(self) -> str:
        return without_secrets(self.settings.path[0])

    @property
    def names(self) -> list[str]:
        return [band.name for band in self.bands]

    @property
    def product(self) -> Description:
        return next((band.product for band in self.bands if band.product), Description([]))

    @property
    def blocks(self) -> Tiling:
        """Fixed blocks for passes that gather figures, so that the tile size plays no part in them."""
        return self.grid.tiling(1024 if len(self.bands) <= 12 else 512 if len(self.bands) <= 48 else 256)

    @property
    def _sharpener(self) -> list[Band]:
        return [self.pan] if self.pan and self.settings.pansharpen else []

    @property
    def rasters(self) -> list[Raster]:
        areas = [*filter(None, [self.mask]), *(own.area for own in self.exclusions)]
        layers = [band.layer for band in (*self.bands, *self._sharpener)]
        return list(dict.fromkeys(raster for own in (*layers, *areas) for raster in own.rasters))  # type: ignore[attr-defined]

    def plain(self) -> list[Any]:
        """What its pixels depend on, besides the content of `files`. What it lacks adds nothing, so keys last."""
        layers = [band.layer for band in self.bands]
        reading = [(b.number, b.layer.indexes, str(b.layer.nodata), b.layer.alpha, b.layer.offset) for b in self.bands]
        more: list[Any] = [layer.together for layer in layers if layer.together]
        more += [source for layer in layers for source in layer.sources]
        more += [*self.exclusions, *(band.layer for band in self._sharpener)]
        more += [(band.number, band.conversion) for band in self.bands if band.conversion != (1, 0)]
        mask = self.mask.source if self.mask else False
        return [self.grid, reading, [layer.grid for layer in layers if layer.offset is None], mask, *more]

    def as_stored(self) -> "Scene":
        """Neither converted nor sharpened. It is this very scene if that changes nothing."""
        if not self._sharpener and all(band.conversion == (1, 0) for band in self.bands):
            return self
        return replace(self, bands=tuple(replace(band, conversion=(1, 0)) for band in self.bands), pan=None)

    def shifted(self, gains: Sequence[float], offsets: Sequence[float]) -> "Scene":
        """With a further gain and offset for each band."""
        bands = [
            replace(band, conversion=(band.conversion[0] * gain, band.conversion[1] * gain + offset))
            for band, gain, offset in zip(self.bands, gains, offsets, strict=True)
        ]
        return replace(self, bands=tuple(bands))

    def sharpened(self) -> "Scene":
        """Likewise, pansharpened where it can be."""
        if not self.pan or self._sharpener:
            return self
        return replace(self, settings=self.settings.model_copy(update={"pansharpen": True}))

    def read(self, box: Box, halo: int = 0) -> np.ndarray:
        """Float32 (band, y, x) of the box and its halo; NaN in all bands where any is invalid, or beyond the edge.

        If the box itself lies outside the mask, nothing is read.
        """
        padded = box.padded(halo)
        values = np.full((len(self.bands), *padded.shape), np.nan, np.float32)
        inside = padded & self.grid.extent
        allowed = self._allowed(inside) if inside.size else None
        if not inside.size or (allowed is not None and not allowed[(box & inside).within(inside)].any()):
            return values
        part, factors = values[:, *inside.within(padded)], dict[Grid, np.ndarray]()
        for layer, positions in self.layers():
            part[positions] = layer.read(inside, decoded=self.decoded)
        for plane, band in zip(part, self.bands, strict=True):
            for pan in self._sharpener if band.coarseness > 1 else ():
                if band.layer.grid not in factors:
                    factors[band.layer.grid] = detail(pan.layer, band.layer, band.coarseness, inside, self.decoded)
                plane *= factors[band.layer.grid]
            if band.conversion != (1, 0):
                plane[:] = plane * np.float32(band.conversion[0]) + np.float32(band.conversion[1])
        invalid = np.isnan(part).any(axis=0)
        if allowed is not None:
            invalid |= ~allowed
        if invalid.any():
            np.copyto(part, np.nan, where=invalid)
        return values

    def _allowed(self, box: Box) -> np.ndarray | None:
        allowed = self.mask.read(box, self.decoded) if self.mask else None
        for exclusion in self.exclusions if allowed is None or allowed.any() else ():
            clear = ~exclusion.read(box, self.decoded)
            allowed = clear if allowed is None else allowed & clear
        return allowed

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
