"""Geometries in pixel coordinates, and burning them into pixels."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from tiledclass.errors import warn
from tiledclass.io.grid import Grid
from tiledclass.tiling.tiles import Box, Tiling

UNLABELLED, CONFLICT = -1, -2
BLOCK = 512  # burning rounds by its window, so the windows are fixed


def place(path: str, geometries: np.ndarray, crs: str | None, grid: Grid) -> tuple[np.ndarray, np.ndarray, int]:
    """Valid single parts in pixel coordinates, the feature that each came from, and how many were repaired."""
    bounds = np.nan_to_num(shapely.bounds(geometries))
    if crs and crs.startswith("GEOG") and (np.abs(bounds) > [400, 100, 400, 100]).any(axis=1).mean() > 0.5:
        crs = None  # GeoJSON claims degrees whenever it names no CRS
    located = (grid.whole or grid).located
    if bool(crs) != bool(grid.world_crs) and located:
        lacking, labels = ("The scene", path) if crs else (path, "it")
        warn(f"{lacking} has no coordinate system, so {labels} is taken to be in the scene's own coordinates.")
    # QGIS draws an image without georeferencing below the x axis.
    flip = -1 if not located and len(bounds) and bounds[:, 1].min() < 0 and np.median(bounds[:, 3]) <= 0 else 1

    def to_pixels(xy: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            found = np.column_stack(grid.to_pixels(xy[:, 0].copy(), xy[:, 1] * flip, crs))
        return np.clip(np.nan_to_num(found, nan=-1e9), -1e9, 1e9)

    placed = shapely.transform(geometries, to_pixels)
    broken = ~shapely.is_valid(placed) & ~shapely.is_missing(placed)
    placed[broken] = shapely.make_valid(placed[broken], method="structure", keep_collapsed=False)
    owners = np.arange(len(placed))
    while (shapely.get_type_id(placed) > 3).any() or shapely.is_missing(placed).any():
        placed, index = shapely.get_parts(placed, return_index=True)
        owners = owners[index]
    kept = ~shapely.is_empty(placed)
    return placed[kept], owners[kept], int(broken.sum())


@dataclass(frozen=True, eq=False)
class Shapes:
    wkb: np.ndarray
    bounds: np.ndarray
    dimensions: np.ndarray
    labels: np.ndarray
    blocks: Tiling

    @classmethod
    def of(cls, parts: np.ndarray, labels: np.ndarray, grid: Grid) -> "Shapes":
        # WKB, as it reaches a worker far faster than geometries do.
        return cls(
            shapely.to_wkb(parts), shapely.bounds(parts), shapely.get_dimensions(parts), labels, grid.tiling(BLOCK)
        )

    def plain(self) -> list[object]:
        """What was read, whichever files it came from."""
        return [np.frombuffer(b"".join(self.wkb), np.uint8), self.labels]

    def near(self, box: Box) -> np.ndarray:
        left, top, right, bottom = self.bounds.T
        return np.flatnonzero((left < box.right) & (right >= box.left) & (top < box.bottom) & (bottom >= box.top))

    def burn(self, box: Box) -> np.ndarray:
        """Each pixel's label and part (2, y, x). Polygons take pixels by their centres, lines all they cross."""
        return self.blocks.assemble(box, self._burn_block, np.full((2, *box.shape), UNLABELLED, np.int32))

    def _burn_block(self, block: Box) -> np.ndarray | None:
        near = self.near(block)
        if not len(near):
            return None
        near = near[np.lexsort((self.dimensions[near] == 1, self.labels[near]))]
        points, others = near[self.dimensions[near] == 0], near[self.dimensions[near] > 0]
        geometries = shapely.from_wkb(self.wkb[others])
        large = shapely.get_num_coordinates(geometries) > 1000
        rim = block.padded(2)
        geometries[large] = shapely.clip_by_rect(geometries[large], rim.left, rim.top, rim.right, rim.bottom)
        shapes = [(g.__geo_interface__, int(i)) for g, i in zip(geometries, others, strict=True) if not g.is_empty]
        x, y = (np.floor(self.bounds[points, :2]).astype(int) - [block.left, block.top]).T
        # Burnt in rising and then falling order of class, a pixel differs only where classes overlap.
        burnt = []
        for step, pick in ((1, np.maximum), (-1, np.minimum)):
            part = np.full(block.shape, UNLABELLED, np.int32)
            # Runs of polygons and of lines in turn, which keeps the order of classes.
            for lines, run in groupby(shapes[::step], lambda shape: bool(self.dimensions[shape[1]] == 1)):
                rasterize(list(run), out=part, transform=Affine.translation(block.left, block.top), all_touched=lines)
            label = np.where(part >= 0, self.labels[part], -step * 2**20)
            pick.at(label, (y, x), self.labels[points])
            part[y, x] = np.where(part[y, x] < 0, points, part[y, x])
            burnt.append((label, part))
        (highest, part), (lowest, _) = burnt
        return np.stack([np.where(part < 0, UNLABELLED, np.where(highest == lowest, highest, CONFLICT)), part])
