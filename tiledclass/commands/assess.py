"""`assess`: any class raster against any labels."""

from dataclasses import dataclass

import numpy as np

from tiledclass.accuracy.assessment import Assessment
from tiledclass.accuracy.reference import Reference, assess_map
from tiledclass.io.files import require
from tiledclass.io.gdal import image_of, open_raster
from tiledclass.io.labels.class_rasters import ClassRaster, open_class_raster
from tiledclass.io.labels.class_values import clean
from tiledclass.io.labels.legend import build_legend, with_label_codes
from tiledclass.io.labels.map_tags import CODES_TAG, VALUES_TAG, by_code, training_pixels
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


def assess_file(path: str, settings: ValidationSettings) -> Assessment:
    path = image_of(str(require(path, "map")))
    raster, values, _, colors, names = open_class_raster(path, "declared", None, None, "")
    grid, legend, engine = raster.layer.grid, build_legend(values, {}, colors, names), Engine()
    with open_raster(path) as dataset:
        tags = dataset.tags()
    labelled = by_code(tags, VALUES_TAG)  # what the labels called a class that the recipe renamed
    legend = [entry.model_copy(update={"value": labelled.get(str(entry.code), entry.value)}) for entry in legend]
    numbers = {code: clean(text) for code, text in by_code(tags, CODES_TAG).items()}
    legend = with_label_codes(legend, {e.value: n for e in legend if isinstance(n := numbers.get(str(e.code)), int)})
    reference = Reference(open_labels(settings, grid, "validation"), grid, known=training_pixels(tags, grid))
    areas = sum(engine.each(_count_block, raster, grid.tiling(1024), "areas"), np.zeros(len(legend), np.int64))
    return assess_map(engine, _MapFile(raster), reference, legend, areas, settings.probability_sample)


def _count_block(raster: ClassRaster, block: Box) -> np.ndarray:
    return np.bincount(raster.read(block).ravel() + 1, minlength=len(raster.codes) + 1)[1:]
