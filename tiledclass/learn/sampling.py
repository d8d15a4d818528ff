"""Drawing labelled pixels by a hash of their position, so that no order of reading changes the draw."""

import numpy as np

# `group` is the polygon that a pixel came from, or -1; `object` its segment, or 0. The lowest keys are drawn.
POINT = np.dtype([*((name, "i4") for name in ("scene", "y", "x", "label", "group", "object")), ("key", "u8")])

PATCH = 16  # validation pixels come in patches, as smoothing needs their neighbours classified too
VALIDATION_PIXELS = 150_000


def position_hash(scene: np.ndarray | int, y: np.ndarray, x: np.ndarray, seed: int) -> np.ndarray:
    """The finaliser of SplitMix64, applied twice."""
    key = (y.astype(np.uint64) << np.uint64(32)) | x.astype(np.uint64)
    for salt in (np.uint64(seed % 2**63), np.asarray(scene).astype(np.uint64)):
        key = key + np.uint64(0x9E3779B97F4A7C15) + salt
        key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        key ^= key >> np.uint64(31)
    return key


def lowest(keys: np.ndarray, most: int) -> np.ndarray:
    """Indices of the `most` lowest keys, and of any that tie with the last."""
    if len(keys) <= most:
        return np.arange(len(keys))
    return np.flatnonzero(keys <= np.partition(keys, most - 1)[most - 1])


def lowest_by_class(labels: np.ndarray, keys: np.ndarray, most: np.ndarray) -> np.ndarray:
    order = np.argsort(labels.astype(np.uint16), kind="stable")
    members = np.split(order, np.cumsum(np.bincount(labels, minlength=len(most)))[:-1])
    return np.concatenate([own[lowest(keys[own], int(n))] for own, n in zip(members, most, strict=True)])


def lowest_patches(keys: np.ndarray, patch: np.ndarray) -> np.ndarray:
    """Indices of the pixels to validate on, given each one's patch: whole patches, by key, until there are enough."""
    order = np.argsort(keys)
    last = np.searchsorted(np.bincount(patch, minlength=len(keys))[order].cumsum(), VALIDATION_PIXELS)
    return np.flatnonzero((keys <= keys[order[min(int(last), len(keys) - 1)]])[patch])


def pool_patches(points: np.ndarray, more: np.ndarray) -> np.ndarray:
    """The validation pixels of two areas together. The client does this alone, so it first drops what cannot stay."""
    if len(points) >= VALIDATION_PIXELS:
        more = more.compress(more["key"] <= points["key"].max())
    points = np.concatenate([points, more])
    return points.take(lowest(points["key"], VALIDATION_PIXELS))


def quotas(sizes: np.ndarray, total: int) -> np.ndarray:
    """Share samples by the square root of class size: between equal shares and true proportions."""
    if sizes.sum() <= total:
        return sizes
    full = np.zeros(len(sizes), bool)
    while True:
        share = np.sqrt(sizes) * (total - sizes[full].sum()) / np.sqrt(sizes[~full]).sum()
        if not (over := ~full & (share > sizes)).any():
            break
        full |= over
    exact = np.where(full, sizes, share)
    counts = np.floor(exact).astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: total - counts.sum()]] += 1
    return np.maximum(counts, sizes > 0)


def draw(points: np.ndarray, sizes: np.ndarray, total: int) -> np.ndarray:
    """Indices of a sample of `points`, whose classes have these sizes in all."""
    return np.sort(lowest_by_class(points["label"], points["key"], np.maximum(quotas(sizes, total), 1)))


def thin(labels: np.ndarray, keys: np.ndarray, most: int) -> np.ndarray:
    """Indices of about `most` samples, with the classes in their present proportions."""
    return np.sort(lowest_by_class(labels, keys, np.ceil(np.bincount(labels) * min(1, most / len(labels)))))


def count_patches(points: np.ndarray) -> int:
    """How many separate spots the points come from, counting each class on its own."""
    places = np.column_stack([points["scene"], points["label"], points["y"] // PATCH, points["x"] // PATCH])
    return len(np.unique(places, axis=0))


def in_order(points: np.ndarray) -> np.ndarray:
    return points[np.lexsort((points["x"], points["y"], points["scene"]))]
