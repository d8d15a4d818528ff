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
            total = np.zeros(values.shape[1:])
            for band in values:  # in a fixed order, whatever the array's shape
                total += band
            return (total / len(values)).astype(np.float32)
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
        # Magnitudes below the line keep the index within [-1, 1] for negative values, and 0/0 is 0.
        return (a - b) / np.maximum(np.abs(a) + np.abs(b), np.finfo(np.float32).tiny)


def _log(plane: np.ndarray, low: float, high: float) -> np.ndarray:
    """The offset keeps zeros and negative reflectances finite."""
    return np.log(np.maximum(plane.astype(np.float64) - min(low, 0), 0) + (high - low) / 100).astype(np.float32)


@lru_cache(maxsize=32)
def _log_table(low: float, high: float, parts: int) -> np.ndarray:
    """Most scenes hold 16-bit integers, and their brightness is the mean of `parts` of those."""
    return _log((np.arange(2**16 * parts) / parts).astype(np.float32), low, high)


@kernel
def _look_up(values: np.ndarray, table: np.ndarray, parts: int, out: np.ndarray) -> bool:
    """False at the first value that the table lacks."""
    for i in range(values.size):
        if values[i] != values[i]:
            out[i] = values[i]
            continue
        index = np.floor(np.float64(values[i]) * parts + 0.5)
        if not 0 <= index < table.size or np.float32(index if parts == 1 else index / parts) != values[i]:
            return False
        out[i] = table[np.uint64(index)]
    return True
