"""A map against reference labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from tiledclass.accuracy.areas import adjusted_areas, area_weighted, by_map_class, weighted_reference
from tiledclass.accuracy.assessment import AgainstReference, Assessment, Reading, note_few_units
from tiledclass.accuracy.confusion import Accuracy, accuracy, confusion_of, note_poor_agreement
from tiledclass.accuracy.design import map_mark
from tiledclass.accuracy.detection import detection
from tiledclass.accuracy.intervals import Observations, plain_estimator
from tiledclass.errors import InputError, listing, warn
from tiledclass.io.grid import Grid
from tiledclass.io.labels.legend import MapClass, find_classes
from tiledclass.io.labels.map_tags import TrainingPixels
from tiledclass.io.labels.reader import Labels
from tiledclass.io.labels.shapes import UNLABELLED
from tiledclass.tiling.engine import Engine
from tiledclass.tiling.tiles import Box

SQUARES = 100  # about how many a densely labelled map is cut into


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
    known: TrainingPixels | None = None  # where the training labels themselves are not at hand


class Tally(NamedTuple):
    rows: np.ndarray  # plot, square of the map, reference class, mapped class, pixels
    rims: dict[Box, tuple[np.ndarray, ...]]
    overlapping: int  # the training labels, or the known pixels of them
    unmapped: int
    footprints: np.ndarray  # rows for `detection`


def match_reference(legend: Sequence[MapClass], reference: Labels) -> tuple[list[MapClass], np.ndarray]:
    """The legend followed by the classes that only the reference has, and each reference value's index in it."""
    found, by_number = find_classes(legend, reference.values, reference.names)
    if by_number:
        pairs = listing(f"{code} is {entry.name}" for entry in legend for code in entry.label_codes or ())
        warn(
            f"The numbers in {reference.path} are taken to be those of the training labels ({pairs}), and not the "
            "map's codes. To give the map the same numbers, train with labels.codes."
        )
    if all(index is None for index in found):
        own = listing(e.name if e.name == str(e.code) else f"{e.code} {e.name}" for e in legend)
        raise InputError(
            f"The classes of {reference.path} ({listing(reference.values)}) match none of the map's ({own}). "
            "Choose the field that holds the same names or codes."
        )
    extended = list(legend)
    for position, value in enumerate(reference.values):
        if found[position] is None:
            found[position] = len(extended)
            taken = [entry.code for entry in extended]
            code = value if isinstance(value, int) and value not in taken else max(taken) + 1
            extended.append(
                MapClass(code=code, name=reference.names.get(value, str(value)), color="#ffffff", value=value)
            )
    if unknown := extended[len(legend) :]:
        warn(
            f"{reference.path} has classes that the map lacks ({listing(e.name for e in unknown)}); "
            "their pixels count as errors."
        )
    return extended, np.array(found)


def _tally_block(shared: tuple[MapReader, Reference, np.ndarray], block: Box) -> Tally:
    from tiledclass.accuracy.plots import block_plots

    reader, reference, classes = shared
    index, parts = reference.labels.read(block)
    labelled = index >= 0
    seen = np.zeros_like(labelled)
    if reference.training and reference.training.touches(block):
        seen = labelled & (reference.training.read(block)[0] != UNLABELLED)
    known = [(y - block.top, x - block.left) for y, x in (reference.known.pixels if reference.known else ())]
    repeated = sum(labelled[y, x] for y, x in known if 0 <= y < block.shape[0] and 0 <= x < block.shape[1])
    mapped, objects = reader.classes(block), reader.objects(block)
    used = labelled & ~seen & (mapped >= 0)
    own = used & (objects > 0)
    columns = [reference.labels.areas(parts[own]), classes[index[own]], objects[own], mapped[own]]
    footprints = np.column_stack(np.unique(np.column_stack(columns), axis=0, return_counts=True))
    plots, rims = block_plots(
        labelled, labelled & (parts >= 0) & (reference.labels.areas(parts) < 0), block, reference.grid.width
    )
    (y, x), side = np.nonzero(used), max(math.isqrt(reference.grid.extent.size // SQUARES), 1)
    squares = (y + block.top) // side * (reference.grid.width // side + 1) + (x + block.left) // side
    rows = _counted(plots[used], squares, classes[index[used]], mapped[used])
    return Tally(rows, {block: rims}, int(seen.sum() + repeated), int((labelled & ~seen & ~used).sum()), footprints)


def _counted(*columns: np.ndarray) -> np.ndarray:
    """The distinct rows, each with its count. Runs are counted first, which leaves far less to sort."""
    table = np.column_stack(columns).astype(np.int64)
    starts = np.flatnonzero(np.r_[True, (table[1:] != table[:-1]).any(axis=1)][: len(table)])
    rows, inverse = np.unique(table[starts], axis=0, return_inverse=True)
    return np.column_stack([rows, np.bincount(inverse.ravel(), np.diff(starts, append=len(table))).astype(np.int64)])


def _tally(engine: Engine, reader: MapReader, reference: Reference, classes: np.ndarray) -> Tally:
    blocks = [block for block in reference.grid.tiling(1024) if reference.labels.touches(block)]
    found = engine.map(_tally_block, (reader, reference, classes), blocks, "validate")
    seen = sum(own.overlapping for own in found)
    if not any(len(own.rows) for own in found):
        why = "all are training labels too" if seen else "all lie off the map, over nodata, or between pixel centres"
        raise InputError(
            f"No pixel of {reference.labels.path} can validate the map: {why}. Give other reference labels."
        )
    rows, footprints = np.concatenate([own.rows for own in found]), np.concatenate([own.footprints for own in found])
    rims = {block: rim for own in found for block, rim in own.rims.items()}
    return Tally(rows, rims, seen, sum(own.unmapped for own in found), footprints)


def check_reference(engine: Engine, reference: Reference, legend: Sequence[MapClass]) -> None:
    """Refuse a useless reference before there is a map to spend time on."""
    _tally(engine, _AnyMap(), reference, match_reference(legend, reference.labels)[1])


def assess_map(
    engine: Engine,
    reader: MapReader,
    reference: Reference,
    legend: Sequence[MapClass],
    areas: np.ndarray,
    probability_sample: bool,
) -> Assessment:
    from tiledclass.accuracy.plots import join_plots

    extended, classes = match_reference(legend, reference.labels)
    probability_sample = probability_sample or _is_its_sample(reference.labels, areas)
    tally, pixel_area = _tally(engine, reader, reference, classes), reference.grid.pixel_area()
    plots, squares, truth, mapped, pixels = tally.rows.T
    areas, plots = np.r_[areas, np.zeros(len(extended) - len(legend), int)], join_plots(plots, tally.rims)
    # Labels that cover most of the map run together, so there its squares are the units.
    dense = not probability_sample and pixels.sum() > areas.sum() / 2
    seen, covered = Observations.of(squares if dense else plots, truth, mapped, pixels), pixels.sum() / areas.sum()
    confusion = confusion_of(truth, mapped, len(extended), pixels)
    note_poor_agreement(extended, confusion)
    if covered < 1:
        note_few_units(extended, seen, areas)
    validation, of_training = _describe(reference, tally, int(pixels.sum()))
    right, plain = seen.reference == seen.mapped, accuracy(extended, confusion, areas, pixel_area)
    # Only a complete reference is certain: what else covers much of the map may have left out the hard parts.
    covered = float(covered >= 1)
    fair = probability_sample or covered
    whole = area_weighted(by_map_class(seen, areas, covered), right) if fair else weighted_reference(seen, areas)
    adjusted = adjusted_areas(extended, seen, areas, pixel_area) if probability_sample and not of_training else None
    return Assessment(
        plain,
        validation,
        Reading.of("reference", reference.labels, legend),
        seen,
        plain_estimator(seen, covered).share(right).interval,
        None if of_training else whole,
        adjusted,
        _weighted(extended, plain, confusion, areas, pixel_area) if probability_sample and not of_training else None,
        detection(extended, tally.footprints),
        of_training,
    )


def _is_its_sample(labels: Labels, areas: np.ndarray) -> bool:
    if labels.sample_of is None:
        return False
    if labels.sample_of not in ("", map_mark(areas)):
        warn(
            f"{labels.path} was drawn from another map, so it is no random sample of this one's classes, and areas are "
            "not adjusted. Draw a new one with `tiledclass sample`."
        )
        return False
    if blank := labels.flaws.get("no class value"):
        warn(
            f"{blank} points of {labels.path} have no class yet. If they were the hard ones, the figures are too high."
        )
    return True


def _weighted(
    legend: Sequence[MapClass], plain: Accuracy, confusion: np.ndarray, areas: np.ndarray, pixel_area: float | None
) -> Accuracy:
    found = accuracy(legend, confusion / np.maximum(confusion.sum(axis=0), 1) * areas, areas, pixel_area)
    rows = [
        replace(own, reference_pixels=row.reference_pixels)
        for own, row in zip(found.classes, plain.classes, strict=True)
    ]
    return replace(found, classes=rows, confusion=plain.confusion)


def _describe(reference: Reference, tally: Tally, pixels: int) -> tuple[AgainstReference, bool]:
    """And whether so much of the reference was trained on that it measures no accuracy."""
    path, known, left_out = reference.labels.path, reference.known, tally.overlapping * bool(reference.training)
    description = f"Measured on {pixels:,} pixels of {'separate ' * bool(reference.training)}reference labels."
    share = 0.0 if reference.training else None
    if left_out:
        warn(f"{left_out:,} pixels of {path} overlap the training labels, and are left out of the accuracy.")
    # A small reference could lie wholly within the training labels, and still meet few of the known pixels.
    if known and (tally.overlapping >= 3 or len(known.pixels) * pixels >= 5 * known.labelled):
        share = min(tally.overlapping / len(known.pixels) * known.labelled / pixels, 1)
    if share and share < 0.05:  # as a random sample has by chance
        description += f" About {max(share, 0.01):.0%} of them are training labels of this map."
    elif share:
        caveat = (
            f"About {share:.0%} of the pixels of {Path(path).name} are training labels of this map, "
            "so the figures are optimistic. Use other labels, or the hold-out accuracy in the run's report."
        )
        warn(caveat)
        description += f" {caveat}"
    elif share is None:
        description += " The map does not tell whether it was trained on them; if it was, the figures are optimistic."
    description += f" Another {tally.unmapped:,} lie where the map has no data." if tally.unmapped else ""
    return AgainstReference("reference", description, path, pixels, left_out, tally.unmapped, share), (
        share or 0
    ) > 0.25
