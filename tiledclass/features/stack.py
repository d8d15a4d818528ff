"""All of a recipe's features, bound to a scene's bands and calibrated on its values."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from tiledclass.features import AnyFeature
from tiledclass.features.base import Part, PixelFeature, ShapeFeature, trim, usual_range
from tiledclass.features.channels import Bands
from tiledclass.spec import Spec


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
        return max((f.halo for f in self.features if isinstance(f, PixelFeature)), default=0)

    @property
    def names(self) -> list[str]:
        """The planes of the cube."""
        return _distinct([name for feature, channel in self.steps() for name in feature.names(channel)])

    def statistics(self) -> list[tuple[int, str]]:
        """The (plane, statistic) of each column that objects take from the cube."""
        owners = [feature for feature, channel in self.steps() for _ in feature.names(channel)]
        return [(plane, s) for plane, f in enumerate(owners) for s in f.statistics or ("mean", "std")]

    def pixel_columns(self) -> Columns:
        owners = [feature for feature, channel in self.steps() for _ in feature.names(channel)]
        return Columns(self.names, [feature.part for feature in owners], [feature.halo for feature in owners])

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
        wide = [isinstance(feature, PixelFeature) and feature.halo > halo for feature in self.features]
        features = [
            f.model_copy(update={"part": "unused"} if w else {}) for f, w in zip(self.features, wide, strict=True)
        ]
        return self.model_copy(update={"features": features})

    def is_calibrated(self) -> bool:
        """Whether every step has as many numbers as it needs: the kernels check no bounds."""
        needed = [len(feature.calibrate(np.arange(2.0))) for feature, _ in self.steps()]
        return needed == [len(numbers) for numbers in self.calibrations] and len(self.ranges) == len(self.bands)

    def compute(self, values: np.ndarray) -> np.ndarray:
        """The cube (feature, y, x) of a block (band, y, x) that has `halo` to spare on every side."""
        halo, bands = self.halo, Bands(self.bands)
        invalid = np.isnan(trim(values[0], halo))
        cube = np.empty((len(self.names), *invalid.shape), np.float32)
        if not invalid.all():
            planes: dict[str, np.ndarray] = {}
            start = 0
            for (feature, channel), calibration in zip(self.steps(), self.calibrations, strict=True):
                if channel not in planes:
                    planes[channel] = bands.evaluate(channel, values, self.ranges)
                stop = start + len(feature.names(channel))
                feature.compute(trim(planes[channel], halo - feature.halo), calibration, cube[start:stop])
                start = stop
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
