"""Giving coarse bands the detail of the pan band, from nearby pixels alone so that tiles change nothing."""

import math

import numpy as np

from tiledclass.io.decoded import Decoded
from tiledclass.io.raster_bands import RasterBands
from tiledclass.io.resampling import means, positions, sample, source_box
from tiledclass.tiling.tiles import Box

MOST_FACTOR = 4


def detail(pan: RasterBands, coarse: RasterBands, ratio: float, box: Box, decoded: Decoded | None) -> np.ndarray:
    """The factor for the coarse bands: the pan band, over what it would be had it been taken as coarse as they were.

    This is intensity modulation (Liu 2000), so a pixel keeps the ratios between its bands.
    """
    wide = box.padded(math.ceil(2.5 * ratio) + 1)  # all of each coarse pixel that the interpolation reaches
    values, places = pan.read(wide, decoded=decoded)[0], positions(coarse.grid, coarse.target, wide.moved(*pan.origin))
    inner = places[:, *box.within(wide)]
    source = source_box(inner, coarse.grid)
    blurred = sample(means(values, source, places)[None], source, inner, smooth=True)[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(blurred > 0, np.clip(values[box.within(wide)] / blurred, 1 / MOST_FACTOR, MOST_FACTOR), 1)
