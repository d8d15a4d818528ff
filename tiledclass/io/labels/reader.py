"""Labels of any form, read as class indices on the scene's grid."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from tiledclass.errors import listing
from tiledclass.io.gdal import Raster
from tiledclass.io.labels.areas import Area
from tiledclass.io.labels.class_rasters import ClassRaster
from tiledclass.io.labels.class_values import Value
from tiledclass.io.labels.shapes import CONFLICT, UNLABELLED, Shapes
from tiledclass.tiling.tiles import Box


class Origin(NamedTuple):
    """What was read of one file."""

    path: str
    field: str | None
    layers: list[str]
    values: list[Value]


@dataclass(frozen=True, eq=False)
class Labels:
    origins: list[Origin]
    values: list[Value]  # the classes, as the files have them
    files: list[str]
    shapes: Shapes | None = None
    rasters: list[tuple[ClassRaster, np.ndarray]] = field(default_factory=list)  # each with its classes' indices
    colors: dict[Value, str] = field(default_factory=dict)
    names: dict[Value, str] = field(default_factory=dict)
    codes: dict[Value, int] = field(default_factory=dict)  # how the labels themselves number their classes
    code_field: str | None = None
    fields: list[str] = field(default_factory=list)
    flaws: dict[str, int] = field(default_factory=dict)  # features dropped or repaired, by cause
    background: int | None = None
    area: Area | None = None
    but: tuple[Area | None, Box] | None = None  # where they do not hold: an area within a box, in that box's pixels
    sample_of: str | None = None  # the class areas of the map that they are a stratified sample of, or "" if unknown

    @property
    def path(self) -> str:
        return listing(origin.path for origin in self.origins)

    @property
    def class_field(self) -> str | None:
        """If all the vector files have theirs in common."""
        fields = {origin.field for origin in self.origins if origin.field or origin.layers}
        return fields.pop() if len(fields) == 1 else None

    @property
    def raster_files(self) -> list[Raster]:
        return [own.layer.raster for own, _ in self.rasters] + (self.area.rasters if self.area else [])

    def plain(self) -> list[object]:
        return [self.shapes, self.rasters, self.background, self.flaws, self.area and self.area.source, bool(self.but)]

    def touches(self, box: Box) -> bool:
        near = self.background is not None or self.rasters or (self.shapes and len(self.shapes.near(box)))
        return bool(near) and (not self.area or self.area.touches(box))

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's index in `values` (or UNLABELLED, or CONFLICT), and the vector part it came from (or -1)."""
        index, part = self.shapes.burn(box) if self.shapes else np.full((2, *box.shape), UNLABELLED, np.int32)
        for number, (raster, classes) in enumerate(self.rasters):
            own = np.append(classes, UNLABELLED).astype(np.int32)[raster.read(box)]
            if number or self.shapes:
                own = np.where(
                    index == UNLABELLED, own, np.where((own == UNLABELLED) | (own == index), index, CONFLICT)
                )
            index = own
        if self.background is not None:
            index[index == UNLABELLED] = self.background
        if self.area:
            index[outside := ~self.area.read(box)] = UNLABELLED
            part[outside] = -1
        if self.but and (inside := box & self.but[1]).size:
            area, window = self.but
            taken = area.read(inside.moved(-window.top, -window.left)) if area else np.ones(inside.shape, bool)
            index[inside.within(box)][taken], part[inside.within(box)][taken] = UNLABELLED, -1
        return index, part

    def merged(self, first: np.ndarray) -> "Labels":
        """With each class read as the `first` of those that it is merged with, so that they may overlap."""
        shapes = self.shapes and replace(self.shapes, labels=first[self.shapes.labels])
        rasters = [(raster, first[classes]) for raster, classes in self.rasters]
        return replace(self, shapes=shapes, rasters=rasters)

    def areas(self, parts: np.ndarray) -> np.ndarray:
        """The parts that are polygons or lines; -1 for points and for raster pixels."""
        return np.where((parts >= 0) & (self.shapes.dimensions[parts] > 0), parts, -1) if self.shapes else parts
