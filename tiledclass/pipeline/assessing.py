"""A map against reference labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tiledclass.errors import InputError, listing, warn
from tiledclass.io.class_rasters import ClassRaster, open_class_raster
from tiledclass.io.files import require
from tiledclass.io.grid import Grid
from tiledclass.io.labels import Labels, open_labels
from tiledclass.io.legend import MapClass, build_legend, find_class
from tiledclass.io.settings import ValidationSettings
from tiledclass.io.shapes import UNLABELLED
from tiledclass.io.store import Store
from tiledclass.report.accuracy import accuracy, adjusted_areas, confusion_of, detection, note_poor_agreement
from tiledclass.tiling.engine import Engine
from tiledclass.tiling.tiles import Box


@dataclass(frozen=True, eq=False)
class Examination:
    mapped: Store | ClassRaster | None  # None: only find whether any reference pixel is usable
    reference: Labels
    training: Labels | None = None  # its pixels are left out
    segments: Store | None = None


def match_reference(legend: Sequence[MapClass], reference: Labels) -> tuple[list[MapClass], np.ndarray]:
    """The legend followed by the classes that only the reference has, and each reference value's index in it."""
    found = [find_class(legend, value) for value in reference.values]
    if all(index is None for index in found):
        raise InputError(
            f"The classes of {reference.path} ({listing(reference.values)}) match none of the map's "
            f"({listing(f'{entry.code} {entry.name}' for entry in legend)}). "
            "Choose the field that holds the same names or codes."
        )
    extended = list(legend)
    for position, value in enumerate(reference.values):
        if found[position] is None:
            found[position] = len(extended)
            code = value if isinstance(value, int) else max(entry.code for entry in extended) + 1
            extended.append(MapClass(code=code, name=str(value), color="#ffffff", value=value))
    if unknown := extended[len(legend) :]:
        warn(
            f"{reference.path} has classes that the map lacks ({listing(e.name for e in unknown)}); "
            "their pixels count as errors."
        )
    return extended, np.array(found)


def _examine_block(shared: tuple[Examination, np.ndarray, int], block: Box) -> tuple[np.ndarray, int, int, np.ndarray]:
    exam, classes, count = shared
    index, parts = exam.reference.read(block)
    labelled = index >= 0
    seen = np.zeros_like(labelled)
    if exam.training and exam.training.touches(block):
        own = exam.training.read(block)[0]
        seen = labelled & (own != UNLABELLED)
    mapped = exam.mapped.read(block).reshape(-1, *block.shape)[0] if exam.mapped else np.zeros(block.shape, int)
    used = labelled & ~seen & (mapped >= 0)
    reference, rows = classes[index[used]], np.empty((0, 5), np.int64)
    if exam.segments:
        columns = [exam.reference.areas(parts[used]), reference, exam.segments.read(block)[0][used], mapped[used]]
        rows = np.column_stack(np.unique(np.column_stack(columns), axis=0, return_counts=True))
    return (confusion_of(reference, mapped[used], count), int(seen.sum()), int((labelled & ~seen & ~used).sum()), rows)


def _tally(
    engine: Engine, exam: Examination, grid: Grid, classes: np.ndarray, count: int
) -> tuple[np.ndarray, int, int, np.ndarray]:
    blocks = [block for block in grid.tiling(1024) if exam.reference.touches(block)]
    confusion, seen, unmapped, rows = np.zeros((count, count), np.int64), 0, 0, []
    for own in engine.each(_examine_block, (exam, classes, count), blocks, "validate"):
        confusion, seen, unmapped = confusion + own[0], seen + own[1], unmapped + own[2]
        rows.append(own[3])
    if not confusion.any():
        why = "all are training labels too" if seen else "all lie off the map, over nodata, or between pixel centres"
        raise InputError(f"No pixel of {exam.reference.path} can validate the map: {why}. Give other reference labels.")
    return confusion, seen, unmapped, np.concatenate(rows)


def check_reference(
    engine: Engine, reference: Labels, training: Labels, grid: Grid, legend: Sequence[MapClass]
) -> None:
    """Refuse a useless reference before there is a map to spend time on."""
    extended, classes = match_reference(legend, reference)
    _tally(engine, Examination(None, reference, training), grid, classes, len(extended))


def examine(
    engine: Engine,
    exam: Examination,
    grid: Grid,
    legend: Sequence[MapClass],
    areas: np.ndarray,
    probability_sample: bool,
) -> dict[str, Any]:
    extended, classes = match_reference(legend, exam.reference)
    confusion, seen, unmapped, rows = _tally(engine, exam, grid, classes, len(extended))
    areas = np.r_[areas, np.zeros(len(extended) - len(legend), int)]
    note_poor_agreement(extended, confusion)
    if seen:
        warn(f"{seen:,} pixels of {exam.reference.path} overlap the training labels, and are left out of the accuracy.")
    description = f"Measured on {confusion.sum():,} pixels of separate reference labels."
    validation = {
        "method": "reference",
        "path": exam.reference.path,
        "pixels": int(confusion.sum()),
        "pixels_overlapping_training": seen,
        "pixels_not_mapped": unmapped,
        "description": description + (f" Another {unmapped:,} lie where the map has no data." if unmapped else ""),
    }
    return accuracy(extended, confusion, areas, grid.pixel_area()) | {
        "validation": validation,
        "adjusted": adjusted_areas(extended, confusion, areas, grid.pixel_area()) if probability_sample else None,
        "detection": detection(extended, rows) or None,
    }


def assess_file(path: str, settings: ValidationSettings) -> dict[str, Any]:
    """Any class raster against any labels."""
    raster, values, _, colors, names = open_class_raster(str(require(path, "map")), "declared", None, None, "")
    grid, legend = raster.layer.grid, build_legend(values, {}, colors, names)
    reference, engine = open_labels(settings, grid, "validation"), Engine()
    areas = sum(engine.each(_count_block, raster, grid.tiling(1024), "areas"), np.zeros(len(legend), np.int64))
    return examine(engine, Examination(raster, reference), grid, legend, areas, settings.probability_sample)


def _count_block(raster: ClassRaster, block: Box) -> np.ndarray:
    return np.bincount(raster.read(block).ravel() + 1, minlength=len(raster.codes) + 1)[1:]
