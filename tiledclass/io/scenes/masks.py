"""`scene.mask`: the area to work in."""

from dataclasses import dataclass

import numpy as np

from tiledclass.errors import InputError
from tiledclass.io.files import require
from tiledclass.io.gdal import Raster, files_of, open_raster
from tiledclass.io.grid import Grid
from tiledclass.io.labels.shapes import Shapes, place
from tiledclass.io.labels.vectors import is_vector, read_layers, vector_files
from tiledclass.io.raster_bands import RasterBands, placed_offset
from tiledclass.tiling.tiles import Box


@dataclass(frozen=True, eq=False)
class Mask:
    source: Shapes | RasterBands
    files: list[str]
    share: float = 1.0  # of the scene, at most

    def read(self, box: Box) -> np.ndarray:
        if isinstance(self.source, Shapes):
            return self.source.burn(box)[0] >= 0
        return np.abs(self.source.read(box)[0]) > 0


def open_mask(path: str, grid: Grid) -> Mask:
    require(path, "mask")
    if is_vector(path):
        import shapely

        parts = np.concatenate([place(path, one.geometries, one.crs, grid)[0] for one in read_layers(path)])
        parts = parts[
            (shapely.get_dimensions(parts) == 2) & shapely.intersects(parts, shapely.box(0, 0, grid.width, grid.height))
        ]
        if not len(parts):
            raise InputError(f"The mask {path} has no polygon on the scene. Check its coordinate system.")
        share = min(
            1.0, shapely.area(shapely.clip_by_rect(parts, 0, 0, grid.width, grid.height)).sum() / grid.extent.size
        )
        return Mask(Shapes.of(parts, np.zeros(len(parts), int), grid), vector_files(path), share)
    with open_raster(path) as dataset:
        own = Grid.of(dataset)
        layer = RasterBands(
            Raster.of(path, dataset), own, (1,), (dataset.nodata,), None, False, grid, placed_offset(path, own, grid)
        )
        return Mask(layer, files_of(dataset))
