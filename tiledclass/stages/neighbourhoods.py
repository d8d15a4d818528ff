"""Votes round some points only, for the hold-out and for training the context SVM."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tiledclass.features.filters import correlate
from tiledclass.maps.map_maker import MapMaker
from tiledclass.model import Model
from tiledclass.stages.cube import Cube
from tiledclass.tiling.tiles import Box, bounding

BLOCK = 128  # scattered points are taken this many pixels square at a time


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    cube: Cube
    box: Box  # of whole squares, in pixels
    features: np.ndarray
    halo: int  # in squares

    @cached_property
    def _values(self) -> np.ndarray:
        return self.cube.scene.read(self.box)

    def scene(self, box: Box) -> np.ndarray:
        return self._values[:, *box.within(self.box)]

    def votes(self, maker: MapMaker, points: np.ndarray, squares: Box) -> np.ndarray:
        """Those within the halo of these points; the others are INVALID."""
        whole = self.box.squares(maker.spacing)
        wanted = np.zeros(whole.shape, np.float32)
        wanted[points["y"] // maker.spacing - whole.top, points["x"] // maker.spacing - whole.left] = 1
        ones = np.ones(2 * self.halo + 1)
        near = correlate(np.pad(wanted, self.halo), ones, ones) > 0
        return maker.vote(self.features, near)[:, *squares.within(whole)]


def neighbourhoods(
    cube: Cube, points: np.ndarray, spacing: int, halo: int, models: Sequence[Model]
) -> Iterator[tuple[np.ndarray, Neighbourhood]]:
    """Groups of the points' indices, each with all that lies within `halo` squares of them."""

    def around(group: np.ndarray) -> Box:
        return bounding(points["y"][group], points["x"][group]).squares(spacing).padded(halo).scaled(spacing)

    unused = set.intersection(*(model.settings.unused for model in models))
    groups, every = replace(cube.tiling, size=BLOCK).holding(points["y"], points["x"]), np.arange(len(points))
    if sum(around(group).padded(cube.stack.halo).size for group in groups) > around(every).size:
        groups = [every]
    for group in groups:
        features = np.ascontiguousarray(cube.read((box := around(group)).squares(spacing), unused, spacing))
        yield group, Neighbourhood(cube, box, features, halo)
