"""A network's layers, on cells laid out as (y, x, channel).

They are our own for two reasons. Every cell meets the same instructions in the same order, so no tile changes a bit.
And a window's taps are looked up one by one, so an invalid cell is never read.
"""

import numpy as np

from tiledclass.jit import compile_now
from tiledclass.simd import LANES, fma, if_greater, load, splat, store

PANEL = 2 * LANES  # output channels at a time; with GROUP cells, that fills the registers
GROUP = 6
RUN = 16 * GROUP  # cells whose inputs stay in the cache while the panels pass


def in_panels(weights: np.ndarray) -> np.ndarray:
    """(panel, tap, input, output) from (output, input, y, x)."""
    outputs, inputs = weights.shape[:2]
    return np.ascontiguousarray(weights.reshape(outputs // PANEL, PANEL, inputs, -1).transpose(0, 3, 2, 1))


@compile_now
def _find_taps(valid: np.ndarray, top: int, left: int, width: int, taps: np.ndarray) -> None:
    """The cells that a window reads. For an invalid one it reads its opposite, or else the nearest to the centre."""
    spare, least = 0, width * width
    for y in range(width):
        for x in range(width):
            taps[y * width + x] = (top + y) * valid.shape[1] + left + x
            distance = (y - width // 2) * (y - width // 2) + (x - width // 2) * (x - width // 2)
            if valid[top + y, left + x] and distance < least:
                spare, least = taps[y * width + x], distance
    for y in range(width):
        for x in range(width):
            if not valid[top + y, left + x]:
                row, column = top + width - 1 - y, left + width - 1 - x
                taps[y * width + x] = row * valid.shape[1] + column if valid[row, column] else spare


@compile_now
def convolve(
    values: np.ndarray,
    valid: np.ndarray,
    windows: np.ndarray,
    width: int,
    panels: np.ndarray,
    bias: np.ndarray,
    floor: np.float32,
    out: np.ndarray,
) -> None:
    """Add to `out` (cell, channel), and raise it to `floor`. `windows` has each one's (top, left, cell of `out`).

    Weights of a single tap read the window's centre.
    """
    count, inputs, outputs = panels.shape[1], panels.shape[2], out.shape[1]
    taps, sums = np.zeros((RUN, width * width), np.int64), np.empty(GROUP * PANEL, np.float32)
    first, lowest, flat = (width * width - count) // 2, splat(floor), values.ravel()
    for start in range(0, len(windows), RUN):
        run = windows[start : start + RUN]
        for i in range(len(run)):
            _find_taps(valid, run[i, 0], run[i, 1], width, taps[i])
        for panel in range(len(panels)):
            for group in range(0, len(run), GROUP):
                a0 = b0 = c0 = d0 = e0 = f0 = load(bias, panel * PANEL)
                a1 = b1 = c1 = d1 = e1 = f1 = load(bias, panel * PANEL + LANES)
                at = panel * count * inputs * PANEL
                for tap in range(first, first + count):
                    a, b = np.uint64(taps[group, tap] * inputs), np.uint64(taps[group + 1, tap] * inputs)
                    c, d = np.uint64(taps[group + 2, tap] * inputs), np.uint64(taps[group + 3, tap] * inputs)
                    e, f = np.uint64(taps[group + 4, tap] * inputs), np.uint64(taps[group + 5, tap] * inputs)
                    for k in range(np.uint64(inputs)):
                        w0, w1, at = load(panels, at), load(panels, at + LANES), at + PANEL
                        x = splat(flat[a + k])
                        a0, a1 = fma(x, w0, a0), fma(x, w1, a1)
                        x = splat(flat[b + k])
                        b0, b1 = fma(x, w0, b0), fma(x, w1, b1)
                        x = splat(flat[c + k])
                        c0, c1 = fma(x, w0, c0), fma(x, w1, c1)
                        x = splat(flat[d + k])
                        d0, d1 = fma(x, w0, d0), fma(x, w1, d1)
                        x = splat(flat[e + k])
                        e0, e1 = fma(x, w0, e0), fma(x, w1, e1)
                        x = splat(flat[f + k])
                        f0, f1 = fma(x, w0, f0), fma(x, w1, f1)
                for i, own in enumerate((a0, a1, b0, b1, c0, c1, d0, d1, e0, e1, f0, f1)):
                    store(sums, i * LANES, own)
                for i in range(2 * min(GROUP, len(run) - group)):
                    place = run[group + i // 2, 2] * outputs + panel * PANEL + i % 2 * LANES
                    total = load(out, place) + load(sums, i * LANES)
                    store(out, place, if_greater(total, lowest, total, lowest))


@compile_now
def take_maxima(values: np.ndarray, valid: np.ndarray, windows: np.ndarray, width: int, out: np.ndarray) -> None:
    """Raise each cell of `out` to the highest value in its window."""
    taps, channels = np.zeros(width * width, np.int64), out.shape[1]
    for i in range(len(windows)):
        _find_taps(valid, windows[i, 0], windows[i, 1], width, taps)
        for k in range(0, channels, LANES):
            best = load(out, windows[i, 2] * channels + k)
            for tap in taps:
                own = load(values, tap * channels + k)
                best = if_greater(own, best, own, best)
            store(out, windows[i, 2] * channels + k, best)
