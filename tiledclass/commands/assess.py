"""`assess`: any class raster against any labels."""

from dataclasses import dataclass

import numpy as np

from tiledclass.accuracy.assessment import Assessment
from tiledclass.accuracy.reference import Reference, assess_map
from tiledclass.io.files import require
from tiledclass.io.gdal import image_of, open_raster
from tiledclass.io.labels.class_rasters import ClassRaster, open_class_raster
from tiledclass.io.labels.legend import MapClass, build_legend
from tiledclass.io.labels.map_tags import as_labelled, training_pixels
from tiledclass.io.labels.opening import open_labels
from tiledclass.io.settings import ValidationSettings
from tiledclass.tiling.engine import Engine
from tiledclass.tiling.tiles import Box


@dataclass(frozen=True)
class _MapFile:
    raster: ClassRaster

    def classes(self, box: Box) -> np.ndarray:
        return self.raster.read(box)

    def objects(self, box: Box) -> np.ndarray:
        return np.zeros(box.shape, int)


def open_map(path: str) -> tuple[ClassRaster, list[MapClass], dict[str, str], np.ndarray]:
    """Its raster, its legend, its tags, and the pixels of each class."""
    path = image_of(str(require(path, "map")))
    raster, values, _, colors, names = open_class_raster(path, "declared", None, None, "")
    with open_raster(path) as dataset:
        tags = dataset.tags()
    counts = Engine().each(_count_block, raster, raster.layer.grid.tiling(1024), "areas")
    return (
        raster,
        as_labelled(build_legend(values, {}, colors, names), tags),
        tags,
        sum(counts, np.zeros(len(values), np.int64)),
    )


def assess_file(path: str, settings: ValidationSettings) -> Assessment:
    raster, legend, tags, areas = open_map(path)
    grid = raster.layer.grid
    reference = Reference(open_labels(settings, grid, "validation"), grid, known=training_pixels(tags, grid))
    return assess_map(Engine(), _MapFile(raster), reference, legend, areas, settings.probability_sample)


def _count_block(raster: ClassRaster, block: Box) -> np.ndarray:
    return np.bincount(raster.read(block).ravel() + 1, minlength=len(raster.codes) + 1)[1:]
