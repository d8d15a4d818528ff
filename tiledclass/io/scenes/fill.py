"""Noticing missing data that nothing declares, and declared nodata that looks like a measurement."""

from collections import Counter

import numpy as np

from tiledclass.errors import listing, warn
from tiledclass.io.scenes.scene import Scene
from tiledclass.tiling.tiles import Box

_USUAL = {
    0,
    -1,
    255,
    999,
    9999,
    32767,
    65535,
    -99,
    -999,
    -9998,
    -9999,
    -32767,
    -32768,
    -99999,
    -999999,
    -(2.0**31),
    2.0**31,
    2.0**32,
}
_EVERY_BAND, _SOLID, _PARTLY = -1, -2, -3  # in place of a band's index

Counts = Counter[tuple[int, float]]  # of pixels, by band and value


def count_suspects(scene: Scene, block: Box, values: np.ndarray) -> Counts:
    """`values` are the block's."""
    counts, flat = Counts(), values.reshape(len(values), -1)
    ends = np.column_stack([np.fmin.reduce(flat, axis=1), np.fmax.reduce(flat, axis=1)]).tolist()
    for band, (low, high) in enumerate(ends):
        for value in _USUAL & {low, high, *[0] * (low < 0 < high)}:
            counts[band, value] = int(np.count_nonzero(values[band] == value))
    image = max((positions for _, positions in scene.layers()), key=len)  # without a DEM or the like beside it
    image = image if len(image) > 1 else list(range(len(values)))
    for value in {value for _, value in counts}:
        if all(counts[band, value] for band in image):
            every = (values[image] == value).all(axis=0)
            side = 4 if value == 0 else 16  # white roofs and clouds are solid too, but seldom so large
            squares = every[: len(every) // side * side, : every.shape[1] // side * side]
            counts[_EVERY_BAND, value] = int(every.sum())
            counts[_SOLID, value] = int(
                squares.reshape(len(every) // side, side, every.shape[1] // side, side).all(axis=(1, 3)).sum()
            )
    for layer, _ in scene.layers() if np.isnan(values[0]).any() else ():
        if len(layer.indexes) > 1 and layer.nodata[0] in (0, 255) and not scene.settings.nodata_in:
            missing = np.isnan(layer.read(block, decoded=scene.decoded))
            counts[_PARTLY, layer.nodata[0]] += int((missing.any(axis=0) & ~missing.all(axis=0)).sum())
    return +counts


def note_suspects(scene: Scene, counts: Counts, sample: np.ndarray) -> None:
    """`sample` is (band, pixel)."""
    stray = max(4, scene.grid.extent.size // 10_000)  # so many pixels of 0 or 255 may be dead or saturated
    for value in sorted({value for _, value in counts}):
        apart = [b for b in range(len(sample)) if counts[b, value] and _stands_apart(sample[b], value)]
        apart = [band for band in apart if counts[band, value] >= stray or abs(value) > 255]
        every = counts[_EVERY_BAND, value]
        if counts[_SOLID, value] >= 4 or (apart and every):
            what = "a black collar or black patches" if value == 0 else "fill"
            warn(
                f"{every:,} pixels of {scene.path} are {value:.10g} in every band, which looks like {what}. It is not "
                f"declared as nodata, so it will be classified. Set scene.nodata to {value:.10g}."
            )
        elif apart:
            names = [scene.names[band] for band in apart]
            warn(
                f"{max(counts[band, value] for band in apart):,} pixels of {scene.path} are {value:.10g} in "
                f"{listing(names, 4)}, far from all other values. If that marks missing data, "
                f"set scene.nodata to {{{names[0]}: {value:.10g}}}."
            )
        if counts[_PARTLY, value] >= 10:
            warn(
                f"{counts[_PARTLY, value]:,} pixels of {scene.path} are nodata ({value:g}) in some bands only, and are "
                "left out. If those are measurements, such as dark water, set scene.nodata_in to all."
            )


def _stands_apart(sample: np.ndarray, value: float) -> bool:
    """Measurements come near their darkest and brightest values; fill stands alone."""
    others = sample[sample != value][:: len(sample) // 2**17 + 1]
    if len(np.unique(others[:: len(others) // 5000 + 1])) < 16:  # a band of flags
        return False
    low, high = np.percentile(others, [2, 98])
    # A sensor saturates at the end of a long, thin tail, which holds about as many pixels as its end does.
    tail = np.mean((others < value) & (others > value - (value - high) / 4))
    if value in (255, 65535) and tail > np.mean(sample == value) / 2:
        return False
    near = np.count_nonzero(np.abs(others - value) <= max(0.05 * (high - low), 1.5 * (high - low > 20)))
    return bool(not low <= value <= high and near <= 2e-5 * len(others))
