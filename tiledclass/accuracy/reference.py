"""A map against reference labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from tiledclass.accuracy.areas import adjusted_areas
from tiledclass.accuracy.assessment import AgainstReference, Assessment
from tiledclass.accuracy.confusion import accuracy, confusion_of, note_poor_agreement
from tiledclass.accuracy.detection import detection
from tiledclass.errors import InputError, listing, warn
from tiledclass.io.grid import Grid
from tiledclass.io.labels.legend import MapClass, find_class
from tiledclass.io.labels.reader import Labels
from tiledclass.io.labels.shapes import UNLABELLED
from tiledclass.tiling.engine import Engine
from tiledclass.tiling.tiles import Box


class MapReader(Protocol):
    def classes(self, box: Box) -> np.ndarray:
        """Each pixel's index in the legend; negative where the map has no data."""

    def objects(self, box: Box) -> np.ndarray:
        """Each pixel's object; 0 for none."""


class _AnyMap:
    """Stands in for a map that is not made yet."""

    def classes(self, box: Box) -> np.ndarray:
        return np.zeros(box.shape, int)

    objects = classes


@dataclass(frozen=True, eq=False)
class Reference:
    labels: Labels
    grid: Grid
    training: Labels | None = None  # its pixels are left out


class Tally(NamedTuple):
    confusion: np.ndarray
    overlapping: int  # the training labels
    unmapped: int
    footprints: np.ndarray  # rows for `detection`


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


def _tally_block(shared: tuple[MapReader, Reference, np.ndarray, int], block: Box) -> Tally:
    reader, reference, classes, count = shared
    index, parts = reference.labels.read(block)
    labelled = index >= 0
    seen = np.zeros_like(labelled)
    if reference.training and reference.training.touches(block):
        seen = labelled & (reference.training.read(block)[0] != UNLABELLED)
    mapped, objects = reader.classes(block), reader.objects(block)
    used = labelled & ~seen & (mapped >= 0)
    own = used & (objects > 0)
    columns = [reference.labels.areas(parts[own]), classes[index[own]], objects[own], mapped[own]]
    rows = np.column_stack(np.unique(np.column_stack(columns), axis=0, return_counts=True))
    confusion = confusion_of(classes[index[used]], mapped[used], count)
    return Tally(confusion, int(seen.sum()), int((labelled & ~seen & ~used).sum()), rows)


def _tally(engine: Engine, reader: MapReader, reference: Reference, classes: np.ndarray, count: int) -> Tally:
    blocks = [block for block in reference.grid.tiling(1024) if reference.labels.touches(block)]
    confusion, seen, unmapped, rows = np.zeros((count, count), np.int64), 0, 0, []
    for own in engine.each(_tally_block, (reader, reference, classes, count), blocks, "validate"):
        confusion, seen, unmapped = confusion + own.confusion, seen + own.overlapping, unmapped + own.unmapped
        rows.append(own.footprints)
    if not confusion.any():
        why = "all are training labels too" if seen else "all lie off the map, over nodata, or between pixel centres"
        raise InputError(
            f"No pixel of {reference.labels.path} can validate the map: {why}. Give other reference labels."
        )
    return Tally(confusion, seen, unmapped, np.concatenate(rows))


def check_reference(engine: Engine, reference: Reference, legend: Sequence[MapClass]) -> None:
    """Refuse a useless reference before there is a map to spend time on."""
    extended, classes = match_reference(legend, reference.labels)
    _tally(engine, _AnyMap(), reference, classes, len(extended))


def assess_map(
    engine: Engine,
    reader: MapReader,
    reference: Reference,
    legend: Sequence[MapClass],
    areas: np.ndarray,
    probability_sample: bool,
) -> Assessment:
    path, pixel_area = reference.labels.path, reference.grid.pixel_area()
    extended, classes = match_reference(legend, reference.labels)
    confusion, seen, unmapped, rows = _tally(engine, reader, reference, classes, len(extended))
    areas = np.r_[areas, np.zeros(len(extended) - len(legend), int)]
    note_poor_agreement(extended, confusion)
    if seen:
        warn(f"{seen:,} pixels of {path} overlap the training labels, and are left out of the accuracy.")
    description = f"Measured on {confusion.sum():,} pixels of separate reference labels."
    description += f" Another {unmapped:,} lie where the map has no data." if unmapped else ""
    return Assessment(
        accuracy(extended, confusion, areas, pixel_area),
        AgainstReference("reference", description, path, int(confusion.sum()), seen, unmapped),
        adjusted_areas(extended, confusion, areas, pixel_area) if probability_sample else None,
        detection(extended, rows),
    )
