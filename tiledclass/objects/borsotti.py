"""Choosing among segmentations by Borsotti's criterion."""

import numpy as np

from tiledclass.objects.graph import join, merge
from tiledclass.objects.links import halo_of
from tiledclass.objects.pieces import cut_tile
from tiledclass.objects.settings import Segmentation
from tiledclass.tiling.tiles import Tiling


def segment_array(colors: np.ndarray, settings: Segmentation) -> np.ndarray:
    """Segment colours (channel, y, x) that fit in memory. Objects run from 1; 0 is invalid."""
    halo, whole = halo_of(settings), Tiling(*colors.shape[1:], max(colors.shape[1:]))  # type: ignore[call-arg]
    padded = np.pad(colors, ((0, 0), (halo, halo), (halo, halo)), constant_values=np.nan)
    labels, pieces = cut_tile(padded, whole.extent, whole.width, settings)
    regions, numbers, _ = join(whole, lambda tile: pieces)
    objects = merge(regions, float(settings.value("merge_distance")), settings.value("min_size"))
    return np.r_[0, objects[numbers] + 1][labels]


def criterion(colors: np.ndarray, segments: np.ndarray) -> float:
    """Q = √R / (10000 N) Σ (e² / (1 + ln A) + (ψ(A) / A)²); lower is better.

    For R segments over N pixels: A is a segment's area, e² the sum of its pixels' squared distances from its
    mean colour, and ψ(A) the number of segments of that area.
    """
    index = segments[segments > 0] - 1
    areas = np.bincount(index)
    errors = np.zeros(len(areas))
    for plane in colors[:, segments > 0].astype(np.float64):
        errors += np.bincount(index, (plane - (np.bincount(index, plane) / areas)[index]) ** 2)
    alike = np.bincount(areas)[areas]
    return float(
        np.sqrt(len(areas)) / (10_000 * len(index)) * (errors / (1 + np.log(areas)) + (alike / areas) ** 2).sum()
    )
