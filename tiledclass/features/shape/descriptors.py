"""Scalar shape descriptors."""

from typing import Annotated, Literal, get_args

import numpy as np
from pydantic import Field

from tiledclass.features.base import ShapeFeature
from tiledclass.features.runs import Runs
from tiledclass.jit import kernel
from tiledclass.spec import OneOrMore

Descriptor = Literal["log_area", "convexity", "eccentricity", "rectangular_fit", "compactness"]


class Shape(ShapeFeature):
    """Size and simple ratios of the outline. Objects only."""

    kind: Literal["shape"] = "shape"
    measures: Annotated[list[Descriptor], OneOrMore, Field(min_length=1)] = list(get_args(Descriptor))
    """Which descriptors to keep."""

    def names(self) -> list[str]:
        return list(self.measures)

    def compute(self, runs: Runs) -> np.ndarray:
        import shapely

        area, perimeter, eccentricity = _moments(runs.first, runs.table).T
        y, start, stop = runs.table.T
        corners = np.column_stack([start, y, stop, y, start, y + 1, stop, y + 1]).reshape(-1, 2)
        owner = np.repeat(np.arange(len(area)), 4 * np.diff(runs.first))
        # Relative to the object's first corner, so that its place in the scene rounds nothing.
        corners -= corners[4 * runs.first[:-1]][owner]
        hull = shapely.convex_hull(shapely.linestrings(corners, indices=owner))
        values = {
            "log_area": np.log(area),
            "convexity": area / shapely.area(hull),
            "eccentricity": eccentricity,
            "rectangular_fit": area / shapely.area(shapely.oriented_envelope(hull)),
            "compactness": 4 * np.pi * area / perimeter**2,
        }
        return np.column_stack([values[measure] for measure in self.measures])


@kernel
def _moments(first: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Area, perimeter in pixel edges, and eccentricity of the ellipse with the same second moments."""
    out = np.empty((first.size - 1, 3))
    for item in range(len(out)):
        runs = table[first[item] : first[item + 1]]
        area = shared = sx = sy = sxx = sxy = syy = 0.0
        above = 0
        for r in range(len(runs)):
            row, start, stop = runs[r, 0], runs[r, 1], runs[r, 2]
            n, y, x = float(stop - start), float(row - runs[0, 0]), (start + stop - 1) / 2 - runs[0, 1]
            area, sx, sy = area + n, sx + n * x, sy + n * y
            sxx, sxy, syy = sxx + n * (x * x + (n * n - 1) / 12), sxy + n * x * y, syy + n * y * y
            while runs[above, 0] < row - 1 or (runs[above, 0] == row - 1 and runs[above, 2] <= start):
                above += 1
            k = above
            while runs[k, 0] == row - 1 and runs[k, 1] < stop:
                shared += min(stop, runs[k, 2]) - max(start, runs[k, 1])
                k += 1
        a, b, c = sxx - sx * sx / area, sxy - sx * sy / area, syy - sy * sy / area
        spread = np.hypot(a - c, 2 * b)
        out[item, 0], out[item, 1] = area, 2 * (len(runs) + area - shared)
        out[item, 2] = np.sqrt(2 * spread / (a + c + spread)) if a + c > 0 else 0.0
    return out
