"""All of a recipe's features, bound to a scene's bands and calibrated on its values."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from tiledclass.features import AnyFeature
from tiledclass.features.base import Part, PixelFeature, ShapeFeature, trim, usual_range
from tiledclass.features.channels import Bands
from tiledclass.features.spacing import by_squares, spread, square_means
from tiledclass.spec import Spec
from tiledclass.tiling.tiles import Box


class Columns(NamedTuple):
    """The values that describe a pixel, or an object, to the classifier."""

    names: list[str]
    parts: list[Part]
    halos: list[int]

    def narrowed(self, halo: int) -> list[Part]:
        """The parts, with the columns that reach further left unused."""
        return ["unused" if own > halo else part for part, own in zip(self.parts, self.halos, strict=True)]


class FeatureStack(Spec):
    bands: list[str]
    features: list[AnyFeature]
    ranges: list[tuple[float, float]] = []  # each band's 2nd and 98th percentiles
    calibrations: list[list[float]] = []  # in the order of `steps`

    def steps(self) -> Iterator[tuple[PixelFeature, str]]:
        """Each pixel feature with each channel that it reads, in the cube's order."""
        for feature in self.features:
            if isinstance(feature, PixelFeature):
                yield from ((feature, channel) for channel in feature.channels(Bands(self.bands)))

    @property
    def shapes(self) -> list[ShapeFeature]:
        return [feature for feature in self.features if isinstance(feature, ShapeFeature)]

    @property
    def halo(self) -> int:
        return max((f.reach for f in self.features if isinstance(f, PixelFeature)), default=0)

    @property
    def names(self) -> list[str]:
        """The planes of the cube."""
        marked = [(name, feature.spacing) for feature, channel in self.steps() for name in feature.names(channel)]
        return _distinct([name if spacing == 1 else f"{name}@{spacing}" for name, spacing in marked])

    def statistics(self) -> list[tuple[int, str]]:
        """The (plane, statistic) of each column that objects take from the cube."""
        owners = [feature for feature, channel in self.steps() for _ in feature.names(channel)]
        return [(plane, s) for plane, f in enumerate(owners) for s in f.statistics or ("mean", "std")]

    def pixel_columns(self) -> Columns:
        owners = [feature for feature, channel in self.steps() for _ in feature.names(channel)]
        return Columns(self.names, [feature.part for feature in owners], [feature.reach for feature in owners])

    def object_columns(self) -> Columns:
        names, parts, halos = self.pixel_columns()
        rows = [(f"{statistic}({names[i]})", parts[i], halos[i]) for i, statistic in self.statistics()]
        rows += [(name, feature.part, 0) for feature in self.shapes for name in feature.names()]
        return Columns(_distinct([row[0] for row in rows]), [row[1] for row in rows], [row[2] for row in rows])

    def calibrated(self, sample: np.ndarray) -> Self:
        """Learn grey levels and the like from a sample (band, pixel) of valid pixels."""
        ranges = [usual_range(band) for band in sample]
        bands = Bands(self.bands)
        learnt = [f.calibrate(bands.evaluate(channel, sample, ranges)) for f, channel in self.steps()]
        return self.model_copy(update={"ranges": ranges, "calibrations": learnt})

    def narrowed(self, halo: int) -> Self:
        """With the features that reach further left unused."""
        wide = [isinstance(feature, PixelFeature) and feature.reach > halo for feature in self.features]
        features = [
            f.model_copy(update={"part": "unused"} if w else {}) for f, w in zip(self.features, wide, strict=True)
        ]
        return self.model_copy(update={"features": features})

    def is_calibrated(self) -> bool:
        """Whether every step has as many numbers as it needs: the kernels check no bounds."""
        needed = [len(feature.calibrate(np.arange(2.0))) for feature, _ in self.steps()]
        return needed == [len(numbers) for numbers in self.calibrations] and len(self.ranges) == len(self.bands)

    def compute(
        self, values: np.ndarray, corner: tuple[int, int] = (0, 0), skipped: Collection[int] = (), stride: int = 1
    ) -> np.ndarray:
        """The cube (feature, y, x) of a block (band, y, x) that has `halo` to spare on every side.

        `corner` is the place in the scene of the cube's first pixel. Planes in `skipped` may be left 0. With a
        `stride` the block is of whole squares that wide, and the cube holds the first valid pixel of each.
        """
        halo, bands, steps = self.halo, Bands(self.bands), list(self.steps())
        valid = ~np.isnan(trim(values[0], halo))
        invalid = ~by_squares(valid[None], valid, stride)[0]
        starts = np.cumsum([0] + [len(feature.names(channel)) for feature, channel in steps]).tolist()
        cube = np.empty((starts[-1], *invalid.shape), np.float32)
        box = Box(0, 0, *valid.shape).moved(*corner)

        block = box.padded(halo)

        @cache
        def pixels_of(channel: str) -> np.ndarray:
            return bands.evaluate(channel, values, self.ranges)

        @cache
        def plane(channel: str, spacing: int) -> tuple[np.ndarray, Box]:
            """All the whole squares that the block holds, and where they lie among the scene's."""
            if spacing == 1:
                return pixels_of(channel), block
            first = block.thinned(spacing)
            squares = Box(first.top, first.left, block.bottom // spacing, block.right // spacing)
            return square_means(pixels_of(channel)[squares.scaled(spacing).within(block)].copy(), spacing), squares

        for (feature, channel), calibration, start, stop in zip(
            steps, self.calibrations, starts, starts[1:], strict=False
        ):
            if all(index in skipped for index in range(start, stop)) or invalid.all():
                cube[start:stop] = 0
                continue
            (source, extent), squares = plane(channel, feature.spacing), box.squares(feature.spacing)
            out = (
                cube[start:stop] if feature.spacing == stride else np.empty((stop - start, *squares.shape), np.float32)
            )
            feature.compute(source[squares.padded(feature.halo).within(extent)], calibration, out)
            if feature.spacing % stride:
                pixels = (
                    spread(out, feature.spacing, corner, np.empty((len(out), *box.shape), np.float32))
                    if feature.spacing > 1
                    else out
                )
                cube[start:stop] = by_squares(pixels, valid, stride)
            elif feature.spacing > stride:
                spread(out, feature.spacing // stride, (box.top // stride, box.left // stride), cube[start:stop])
        if invalid.any():
            np.copyto(cube, np.nan, where=invalid)
        return cube


def _distinct(names: Sequence[str]) -> list[str]:
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return distinct
