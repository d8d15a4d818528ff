"""Cutting a stage's channels down to the few mixtures that stay the same when the ground is turned or mirrored.

Principal components would spend many of theirs on the direction of edges, which says nothing of the cover.
"""

from collections.abc import Sequence

import numpy as np

from tiledclass.features.pretrained.network import PROJECTED, PROJECTIONS, REACH, STRIDES, Network
from tiledclass.tiling.tiles import Box

PATCHES, PATCH = 24, 256
RIDGE = 0.3  # share of a channel's mean variance; it keeps faint mixtures from winning by their steadiness alone
_MARGIN = (REACH // STRIDES[-1] + 2) * STRIDES[-1]


def patch_moments(network: Network, picture: np.ndarray, number: int) -> list[np.ndarray]:
    """For each stage, the sums of products of its channels and a 1: within two views of a patch, and between them.

    The patch is taken for a scene of its own, as reading round it would treble the work. `number` picks the turn.
    """
    # One more row and column put a cell's centre on every corner, so that a turn takes cells to cells.
    picture = np.pad(picture, [(_MARGIN, _MARGIN + 1)] * 2 + [(0, 0)], constant_values=np.nan)
    box, (mirrored, turns) = Box(0, 0, *picture.shape[:2]), divmod(number % 7 + 1, 4)
    step = -1 if mirrored else 1
    turned = np.ascontiguousarray(np.rot90(picture, turns)[::step])
    moments = []
    for cells, others in zip(network.stages(picture, box), network.stages(turned, box), strict=True):
        first, second = (
            np.column_stack([values[cells.valid], np.ones(cells.valid.sum())])
            for values in (cells.values, np.rot90(others.values[::step], -turns))
        )
        between = first.T @ second
        moments.append(np.stack([first.T @ first + second.T @ second, between + between.T]))
    return moments


def learn_projections(moments: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """The mixtures with the most variance that two views share, for the variance that they do not."""
    from scipy.linalg import eigh

    arrays: dict[str, np.ndarray] = {}
    for name, sums in zip(PROJECTIONS, moments, strict=True):
        products = sums / sums[0, -1, -1]
        mean = products[0, -1, :-1]
        whole, shared = products[:, :-1, :-1] - np.outer(mean, mean)
        ridge = (RIDGE * whole.diagonal().mean() + 1e-9 * (1 + mean @ mean)) * np.eye(len(whole))
        axes = eigh(shared, whole - shared + ridge)[1].T[::-1][:PROJECTED]
        axes = axes * np.sign(axes[np.arange(PROJECTED), np.abs(axes).argmax(axis=1)])[:, None]
        arrays |= {f"{name}.weight": axes[..., None, None], f"{name}.bias": -axes @ mean}
    return {name: np.ascontiguousarray(own, np.float32) for name, own in arrays.items()}
