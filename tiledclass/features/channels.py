"""A channel is what a feature reads: a band, or a per-pixel function of bands."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tiledclass.errors import InputError, suggest
from tiledclass.jit import kernel

INDICES = {"ndvi": ("nir", "red"), "ndwi": ("green", "nir"), "ndbi": ("swir", "nir")}
_LOG = re.compile(r"log\((.+)\)")
_DIFFERENCE = re.compile(r"nd\((.+):(.+)\)")


class UnknownBand(InputError):
    pass


@dataclass(frozen=True)
class Bands:
    """The scene's band names, and the channels that they allow."""

    names: Sequence[str]

    def band(self, wanted: int | str) -> str:
        text = str(wanted).strip().lower()
        for name in self.names:
            if name.lower() == text:
                return name
        if text.isdecimal() and 1 <= int(text) <= len(self.names):
            return self.names[int(text) - 1]
        raise UnknownBand(
            f"the scene has no band '{wanted}'. {suggest(wanted, self.names)} "
            f"Numbers from 1 to {len(self.names)} work too, and scene.bands gives bands their names."
        )

    def channel(self, wanted: int | str) -> str:
        """The canonical name of a channel."""
        text = str(wanted).strip().lower()
        if text not in (name.lower() for name in self.names):
            if text == "brightness":
                return text
            if text in INDICES:
                return self.difference(*INDICES[text])
            if match := _DIFFERENCE.fullmatch(text):
                return self.difference(*match.groups())
            if match := _LOG.fullmatch(text):
                if match[1] == "brightness":
                    return f"log({self.channel(match[1])})"
                return f"log({self.band(match[1])})"
        return self.band(wanted)

    def difference(self, first: int | str, second: int | str) -> str:
        pair = (self.band(first), self.band(second))
        known = [name for name, bands in INDICES.items() if bands == pair and name not in self.names]
        return known[0] if known else f"nd({pair[0]}:{pair[1]})"

    def evaluate(self, channel: str, values: np.ndarray, ranges: Sequence[Sequence[float]]) -> np.ndarray:
        """The channel from float32 values (band, ...). `ranges` has each band's usual (low, high)."""
        if channel in self.names:
            return values[self.names.index(channel)]
        if channel == "brightness":
            return _mean(np.ascontiguousarray(values).reshape(len(values), -1)).reshape(values.shape[1:])
        if match := _LOG.fullmatch(channel):
            low, high = (
                ranges[self.names.index(match[1])] if match[1] in self.names else np.mean(ranges, axis=0).tolist()
            )
            plane, parts = self.evaluate(match[1], values, ranges), 1 if match[1] in self.names else len(values)
            out = np.empty(plane.shape, np.float32)
            if (
                plane.size > 2**14
                and parts <= 8
                and _look_up(plane.ravel(), _log_table(low, high, parts), parts, out.ravel())
            ):
                return out
            return _log(plane, low, high)
        match = _DIFFERENCE.fullmatch(channel)
        a, b = (values[self.names.index(name)] for name in (match.groups() if match else INDICES[channel]))
        return _difference(a.ravel(), b.ravel()).reshape(a.shape)


@kernel
def _mean(bands: np.ndarray) -> np.ndarray:
    out, total = np.empty(bands.shape[1], np.float32), np.empty(2048)
    for start in range(0, out.size, total.size):
        row = out[start : start + total.size]
        total[:] = 0
        for band in range(len(bands)):
            own = bands[band, start:]
            for i in range(row.size):
                total[i] += own[i]
        for i in range(row.size):
            row[i] = total[i] / len(bands)
    return out


@kernel
def _difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Magnitudes below the line keep the index within [-1, 1] for negative values, and 0/0 is 0."""
    out, tiny = np.empty_like(a), np.finfo(np.float32).tiny
    for i in range(out.size):
        size = abs(a[i]) + abs(b[i])
        out[i] = (a[i] - b[i]) / (size if size > tiny else tiny)
    return out


def _log(plane: np.ndarray, low: float, high: float) -> np.ndarray:
    """The offset keeps zeros and negative reflectances finite."""
    return np.log(np.maximum(plane.astype(np.float64) - min(low, 0), 0) + (high - low) / 100).astype(np.float32)


@lru_cache(maxsize=32)
def _log_table(low: float, high: float, parts: int) -> np.ndarray:
    """Most scenes hold 16-bit integers, and their brightness is the mean of `parts` of those."""
    return _log((np.arange(2**16 * parts) / parts).astype(np.float32), low, high)


@kernel
def _look_up(values: np.ndarray, table: np.ndarray, parts: int, out: np.ndarray) -> bool:
    """False if the table lacks a value. Each stretch has no branch, so that it vectorises."""
    scale, top, zero = np.float32(parts), np.float32(table.size - 1), np.float32(0)
    indices = np.empty(2048, np.int32)
    for start in range(0, values.size, indices.size):
        own, row, unknown = values[start : start + indices.size], out[start:], np.int32(0)
        for i in range(own.size):
            index = np.floor(own[i] * scale + np.float32(0.5))
            index = (index if index < top else top) if index > zero else zero
            unknown |= np.int32((index / scale != own[i]) & (own[i] == own[i]))
            indices[i] = np.int32(index)
        if unknown:
            return False
        for i in range(own.size):
            row[i] = table[np.uint32(indices[i])]
        for i in range(own.size):
            row[i] = row[i] if own[i] == own[i] else own[i]
    return True
