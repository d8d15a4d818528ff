"""A batch as a whole: its table of areas, its thumbnails, and which of its maps make a mosaic."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.crs import CRS

from tiledclass.io.grid import Grid
from tiledclass.io.labels.legend import MapClass
from tiledclass.report import pictures
from tiledclass.report.metrics import SceneResult
from tiledclass.report.text import AREA_COLUMNS, area_rows, csv_text

THUMBNAIL = 128  # pixels


@dataclass(frozen=True, eq=False)
class MappedScene:
    row: SceneResult
    grid: Grid | None = None
    areas: Sequence[int] = ()  # pixels of each class
    pixel_area: float | None = None
    thumbnails: Sequence[str] = ()

    @property
    def name(self) -> str:
        return Path(self.row.output).name


def thumbnails(preview: np.ndarray, classes: np.ndarray, legend: Sequence[MapClass]) -> list[str]:
    step = math.ceil(max(classes.shape) / THUMBNAIL)
    small = preview[:, ::step, ::step]
    scene = pictures.photo(pictures.scene_pixels(small, pictures.stretch_of(small)))
    return [scene, pictures.class_picture(classes[::step, ::step], legend)]


def areas_table(scenes: Sequence[MappedScene], legend: Sequence[MapClass]) -> str:
    rows = [[own.name, *row] for own in scenes for row in area_rows(legend, own.areas, own.pixel_area)]
    return csv_text(["scene", *AREA_COLUMNS], rows)


def fitting_together(scenes: Sequence[MappedScene]) -> list[tuple[str, Grid]]:
    """The maps and grids of the largest set that is north up, in one CRS and of like pixel size, if it has two."""
    sets: list[list[tuple[str, Grid]]] = []
    for own in scenes:
        if not (grid := own.grid) or not grid.world_crs or not grid.affine:
            continue
        a, b, _, d, e, _ = grid.transform
        if a > 0 > e and not b and not d:
            fits = (maps for maps in sets if 0.5 < a / maps[0][1].transform[0] < 2 and _same_crs(grid, maps[0][1]))
            if (maps := next(fits, None)) is None:
                sets.append(maps := [])
            maps.append((f"{own.name}/classes.tif", grid))
    return max((maps for maps in sets if len(maps) > 1), key=len, default=[])


def _same_crs(one: Grid, other: Grid) -> bool:
    return one.crs == other.crs or bool(CRS.from_wkt(one.crs) == CRS.from_wkt(other.crs))
