"""Each method decides only which neighbouring pixels belong together. That is local, so tiles cannot change it."""

from typing import Any, NamedTuple

import numpy as np

from tiledclass.features.base import trim
from tiledclass.features.filters import valid_mean
from tiledclass.objects.settings import Segmentation

RIM = 2  # a link across the tile's edge may be chosen by the pixel beyond it, which looks one further


class Links(NamedTuple):
    right: np.ndarray
    down: np.ndarray


def halo_of(settings: Segmentation) -> int:
    if settings.method == "watershed":
        return int(RIM + settings.value("window") // 2)
    from tiledclass.objects.mean_shift import reach

    return RIM + reach(settings.value("spatial_bandwidth"))


def find_links(colors: np.ndarray, settings: Segmentation) -> Links:
    """For colours (channel, y, x) with the method's halo to spare."""
    links = _watershed(colors, settings) if settings.method == "watershed" else _mean_shift(colors, settings)
    return Links(*(np.ascontiguousarray(plane) for plane in links))


def _neighbours(plane: np.ndarray) -> list[np.ndarray]:
    """Up, left, right and down, in order of position, for all but the outermost pixels."""
    return [plane[..., :-2, 1:-1], plane[..., 1:-1, :-2], plane[..., 1:-1, 2:], plane[..., 2:, 1:-1]]


def _from_choices(up: np.ndarray, left: np.ndarray, right: np.ndarray, down: np.ndarray) -> Links:
    return Links(trim(right, 1) | left[1:-1, 2:], trim(down, 1) | up[2:, 1:-1])


def _lowest(planes: list[np.ndarray]) -> list[np.ndarray]:
    """Where each plane is the first lowest. NaN never is."""
    least, taken, chosen = np.fmin.reduce(planes), np.zeros(planes[0].shape, bool), []
    for plane in planes:
        chosen.append((plane == least) & ~taken)
        taken |= chosen[-1]
    return chosen


def _watershed(colors: np.ndarray, settings: Segmentation) -> Links:
    """Rain on the surface of local variance runs to the lowest neighbour; on a level, to the earliest."""
    window = np.ones(settings.value("window"))
    # Whole numbers make the sums exact, so that flat ground is exactly level.
    channels = np.rint(colors.astype(np.float64) * 256)
    surface = sum(valid_mean(plane * plane, window) - valid_mean(plane, window) ** 2 for plane in channels)
    surface = np.where(np.isnan(trim(colors[0], len(window) // 2)), np.nan, surface)
    up, left, right, down = _neighbours(surface)
    up, left, _, right, down = _lowest([up, left, trim(surface, 1), right, down])
    valid = ~np.isnan(trim(surface, 1))
    return _from_choices(up & valid, left & valid, right & valid, down & valid)


def _mean_shift(colors: np.ndarray, settings: Segmentation) -> Links:
    """Neighbours whose modes are within a tenth of the bandwidth.

    Links chain, so a looser bound lets objects leak along gradients. Merging, which compares means, does not.
    """
    from tiledclass.objects.mean_shift import find_modes

    bandwidth = float(settings.value("range_bandwidth"))
    modes = find_modes(colors, settings.value("spatial_bandwidth"), bandwidth, float(settings.value("threshold")))
    gaps = [np.asarray(sum(np.square(other - trim(modes, 1)))) for other in _neighbours(modes)]
    choices: list[Any] = [gap < (bandwidth / 10) ** 2 for gap in gaps]
    if settings.value("min_size") > 1:
        # A lone pixel would join its nearest neighbour later anyway; now it costs the region graph nothing.
        alone = ~np.logical_or.reduce(choices)
        choices = [close | (alone & nearest) for close, nearest in zip(choices, _lowest(gaps), strict=True)]
    return _from_choices(*choices)
