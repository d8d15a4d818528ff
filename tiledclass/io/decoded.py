"""Pixels that are slow to decode, kept on disk while a job lasts so that each is decoded once."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tiledclass.io.files import fingerprint, replacing
from tiledclass.io.gdal import Raster
from tiledclass.tiling.tiles import Box

_locks = [threading.Lock() for _ in range(256)]  # neighbouring tiles ask for the same block at the same time


@dataclass(frozen=True)
class Decoded:
    folder: Path

    def read(self, raster: Raster, indexes: Sequence[int], box: Box) -> np.ndarray:
        """As `Raster.read`."""
        if not (blocks := raster.slow):
            return raster.read(list(indexes), box)
        name, planes, out = (
            fingerprint(raster.path, raster.stamps, raster.remote_version),
            [index - 1 for index in indexes],
            None,
        )
        for block in blocks.covering(box):
            path = self.folder / name / "{}.{}.npy".format(*blocks.index(block))
            values = _kept(path, raster, block)[planes, *(block & box).within(block)]
            out = np.empty((len(planes), *box.shape), values.dtype) if out is None else out
            out[:, *(block & box).within(box)] = values
        return np.asarray(out)


def _kept(path: Path, raster: Raster, block: Box) -> np.ndarray:
    """Plain and mapped into memory, so that a halo costs only the rows that it takes."""
    with _locks[hash(path) % len(_locks)]:
        with suppress(OSError, ValueError, EOFError):
            return np.load(path, mmap_mode="r")
        values = raster.read(list(range(1, raster.count + 1)), block)
        with suppress(OSError), replacing(path, durable=False) as aside:  # without room, it is decoded again
            np.save(aside, values)
        return values
