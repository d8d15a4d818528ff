"""Splitting labelled pixels so that those held out are ground that the model has not seen."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tiledclass.learn.sampling import VALIDATION_PIXELS, position_hash

LARGEST_PATCH = 100**2  # pixels; labels that run on further count block by block
ROUNDS = 6  # with fewer, each model lacks so many labels that the figure is too low


@dataclass(frozen=True, eq=False)
class Split:
    unit: str  # what stays on one side: polygon, block or pixel
    gap: int  # no training sample is within this many pixels of a held-out one
    part: np.ndarray  # for each point, the round that holds it out; -1 if none can
    training: list[np.ndarray]  # for each round, which samples it may learn from
    block: int = 0


def _groupings(rows: np.ndarray, gap: int) -> Iterator[tuple[str, int, np.ndarray]]:
    """Ways to group pixels, from the most honest down."""
    y, x = rows["y"].astype(np.int64), rows["x"].astype(np.int64)
    scene = rows["scene"].astype(np.int64) << 50
    extent = sum((np.ptp(y[scene == s]) + 1) * (np.ptp(x[scene == s]) + 1) for s in np.unique(scene))
    # About 100 blocks, since fewer leave whole districts unlearnt; down to 16 where the gap would eat them.
    size = max(int(np.clip(4 * gap, np.sqrt(extent / 100), np.sqrt(extent / 16))), 8)
    drawn = rows["group"] >= 0
    for attempt in range(12):
        blocks = scene + (y // size << 24) + x // size
        if attempt == 0 and drawn.any():
            yield "polygon", 0, np.where(drawn, -1 - scene - rows["group"], blocks)
        yield "block", size, blocks
        if (size := size // 2) < 4:
            return


def units_of(points: np.ndarray, gap: int) -> np.ndarray:
    """What is right or wrong together, however the rounds cut it: each point's polygon, patch of labels, or block."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    units, loose = next(_groupings(points, gap))[2], points["group"] < 0
    if len(points) >= VALIDATION_PIXELS or not loose.any():  # a draw of the labels shows no whole patches
        return units
    places, cell = np.unique(
        points["scene"][loose].astype(np.int64) << 48
        | points["y"][loose].astype(np.int64) // 4 << 24
        | points["x"][loose] // 4,
        return_inverse=True,
    )
    tree = KDTree(np.column_stack([(places >> 48) * 9, places >> 24 & 2**24 - 1, places & 2**24 - 1]))
    patch = connected_components(tree.sparse_distance_matrix(tree, 1, output_type="coo_matrix"), directed=False)[1]
    small = np.bincount(patch)[patch] <= LARGEST_PATCH / 16
    units[loose] = np.where(small[cell], 2**62 + patch[cell].astype(np.int64), units[loose])
    return units


def _assign_rounds(labels: np.ndarray, groups: np.ndarray, rounds: int, seed: int) -> np.ndarray:
    """Give each group to one round, with like shares of each class in all.

    StratifiedGroupKFold does the same, but loops over every pixel in Python and differs between releases.
    """
    distinct, groups = np.unique(groups, return_inverse=True)
    order = np.random.default_rng(seed).permutation(len(distinct))
    if len(distinct) > 2000:  # so many even out by chance
        return order[groups] % rounds
    classes = labels.max() + 1
    shares = np.bincount(groups * classes + labels, minlength=len(distinct) * classes).reshape(-1, classes)
    shares = shares / np.maximum(shares.sum(axis=0), 1)
    loads, part = np.zeros((rounds, classes)), np.empty(len(distinct), np.int64)
    # The weightiest first, each to the round that has least of its classes, or else least of all.
    for group in order[np.argsort(-shares.max(axis=1)[order], kind="stable")]:
        part[group] = np.lexsort((loads.sum(axis=1), (loads * shares[group]).sum(axis=1).round(12)))[0]
        loads[part[group]] += shares[group]
    return part[groups]


def _places(rows: np.ndarray) -> np.ndarray:
    return np.column_stack([rows["scene"] * 1e6, rows["y"], rows["x"]])


def _usable_split(
    unit: str, gap: int, points: np.ndarray, part: np.ndarray, samples: np.ndarray, free: list[np.ndarray]
) -> Split | None:
    """A class with nothing left to learn from is trained on and not scored. None if too little remains."""
    part, training = part.copy(), []
    for index, allowed in enumerate(free):
        learnable = np.unique(samples["label"][allowed])
        unlearnable = np.setdiff1d(samples["label"], learnable)
        part[(part == index) & np.isin(points["label"], unlearnable)] = -1
        training.append(allowed | np.isin(samples["label"], unlearnable))
    scored, classes = len(np.unique(points["label"][part >= 0])), len(np.unique(samples["label"]))
    if scored < max(2, classes / 2) or np.mean([allowed.mean() for allowed in free]) < 1 / 3:
        return None
    used, part[part >= 0] = np.unique(part[part >= 0], return_inverse=True)
    return Split(unit, gap, part, [training[index] for index in used])


def spatial_split(points: np.ndarray, samples: np.ndarray, gap: int, rounds: int, seed: int) -> Split | None:
    """Hold out each share of `points` in turn. With few labels the gap narrows, then the groups shrink."""
    from scipy.spatial import KDTree

    rows = np.concatenate([points, samples])
    for unit, block, groups in _groupings(rows, gap):
        part, own = np.split(_assign_rounds(rows["label"], groups, rounds, seed), [len(points)])
        trees = [KDTree(_places(points[part == index]), balanced_tree=False) for index in range(rounds)]
        distances = [tree.query(_places(samples), p=np.inf, distance_upper_bound=gap + 1)[0] for tree in trees]
        for width in dict.fromkeys([gap, gap // 2, gap // 4, 0]):
            free = [(own != index) & (distance > width) for index, distance in enumerate(distances)]
            if split := _usable_split(unit, width, points, part, samples, free):
                return replace(split, block=block)
    return random_split(points, samples, rounds, seed)


def random_split(points: np.ndarray, samples: np.ndarray, rounds: int, seed: int) -> Split | None:
    """Optimistic: neighbours, which share their windows, land on both sides."""

    def assign(rows: np.ndarray) -> np.ndarray:
        place = (rows["object"], rows["object"]) if samples["object"].any() else (rows["y"], rows["x"])
        return (position_hash(rows["scene"], *place, seed + 1) % np.uint64(rounds)).astype(np.int64)

    part, own = assign(points), assign(samples)
    return _usable_split("pixel", 0, points, part, samples, [own != index for index in range(rounds)])


def folds_of(split: Split | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """(training, test) indices, for a split whose points are its samples."""
    rounds = enumerate(split.training) if split else []
    return [(np.flatnonzero(allowed), np.flatnonzero(split.part == i)) for i, allowed in rounds if split]
