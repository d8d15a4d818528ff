"""A Zarr array that is written tile by tile, and knows which of its tiles are finished and for what.

The zarr library writes the metadata. Chunks go through numcodecs here, because the record needs a checksum
of their bytes, and because zarr would run every thread's chunks through one event loop and its own pool.
"""

import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import Blosc, blosc
from zlib_ng.zlib_ng import crc32  # the same sums as zlib, ten times as fast

from tiledclass.errors import RunError
from tiledclass.io.files import PARTIAL, read_record, write_file
from tiledclass.io.grid import Grid
from tiledclass.io.stores.zarr_metadata import write_metadata
from tiledclass.tiling.tiles import Box, Tiling

# A fifth of the time of zarr's default, for a fifth more bytes.
CODEC = Blosc(cname="lz4", clevel=5, shuffle=Blosc.SHUFFLE)
blosc.use_threads = False


@dataclass(frozen=True)
class TileStore:
    path: Path
    variable: str
    planes: int
    dtype: str
    fill: float
    key: str  # fingerprint of all that the values depend on
    tiling: Tiling

    @property
    def chunks(self) -> tuple[int, int, int]:
        """At most 8 planes, so that reading one feature decodes little else, and about as many in each."""
        depth = -(-self.planes // -(-self.planes // 8))
        return depth, min(self.tiling.size, self.tiling.height), min(self.tiling.size, self.tiling.width)

    @property
    def _records(self) -> Path:
        return self.path / self.variable / ".tiles"

    def _record(self, tile: Box) -> Path:
        return self._records / "{}.{}".format(*self.tiling.index(tile))

    def _chunk(self, tile: Box, layer: int) -> Path:
        return self.path / self.variable / "{}.{}.{}".format(layer, *self.tiling.index(tile))

    def opened(self, grid: Grid, names: Sequence[str], flexible: bool) -> "TileStore":
        """Keep what was finished for this key, and clear all else.

        Earlier work keeps its own tile size if it is complete, or if the size asked for is `flexible`.
        """
        store, plan = self, read_record(self._records / "plan")
        if plan.get("key") == self.key and isinstance(plan.get("tile"), int) and plan["tile"] > 0:
            earlier = replace(self, tiling=replace(self.tiling, size=plan["tile"]))
            if flexible or all(earlier._record(tile).exists() for tile in earlier.tiling):
                store = earlier
        wanted = {"key": store.key, "tile": store.tiling.size}
        if plan != wanted and self.path.exists():
            shutil.rmtree(self.path)
        for leftover in self.path.rglob(f"{PARTIAL}*"):
            leftover.unlink(missing_ok=True)
        layout = {"chunks": store.chunks, "dtype": self.dtype, "fill_value": self.fill, "compressors": CODEC}
        write_metadata(self.path, self.variable, grid, names, **layout)
        write_file(self._records / "plan", json.dumps(wanted), durable=False)
        return store

    def write(self, tile: Box, values: np.ndarray) -> None:
        """Chunks first and the record last. Running it twice does no harm."""
        depth, checksums = self.chunks[0], list[int | None]()
        for layer, start in enumerate(range(0, self.planes, depth)):
            chunk = values[start : start + depth]
            if self._is_fill(chunk[:, 0, 0]) and self._is_fill(chunk):
                self._chunk(tile, layer).unlink(missing_ok=True)
                checksums.append(None)
                continue
            if chunk.shape != self.chunks:
                padding = [(0, whole - own) for whole, own in zip(self.chunks, chunk.shape, strict=True)]
                chunk = np.pad(chunk, padding, constant_values=self.fill)
            data = CODEC.encode(np.ascontiguousarray(chunk, self.dtype))
            write_file(self._chunk(tile, layer), data, durable=False)  # the checksum covers a power cut
            checksums.append(crc32(data))
        record = {"key": self.key, "tile": self.tiling.size, "crc32": checksums}
        write_file(self._record(tile), json.dumps(record), durable=False)

    def _is_fill(self, values: np.ndarray) -> bool:
        return bool((np.isnan(values) if self.fill != self.fill else values == self.fill).all())

    def _verified(self, tile: Box) -> list[Any] | None:
        """The bytes of the tile's chunks, or None if any is missing, damaged or from other settings."""
        record = read_record(self._record(tile))
        checksums = record.get("crc32", [])
        if (record.get("key"), record.get("tile")) != (self.key, self.tiling.size):
            return None
        chunks = []
        for layer, checksum in enumerate(checksums):
            try:
                data = self._chunk(tile, layer).read_bytes()
            except FileNotFoundError:
                data = None
            if (None if data is None else crc32(data)) != checksum:
                return None
            chunks.append(data)
        return chunks if len(chunks) == -(-self.planes // self.chunks[0]) else None

    def is_finished(self, tile: Box) -> bool:
        return self._verified(tile) is not None

    def _read_tile(self, tile: Box) -> np.ndarray:
        if (chunks := self._verified(tile)) is None:
            raise RunError(f"{self.path} was damaged at {tile} during the run. Run the same command again to mend it.")
        values = np.empty((len(chunks), *self.chunks), self.dtype)
        for data, out in zip(chunks, values, strict=True):
            if data is None:
                out[:] = self.fill
            else:
                CODEC.decode(data, out=out)
        return values.reshape(-1, *self.chunks[1:])[: self.planes, : tile.shape[0], : tile.shape[1]]

    def read(self, box: Box) -> np.ndarray:
        """(plane, y, x), with the fill value beyond the edge."""
        tile = self.tiling.tile(*self.tiling.index(box))
        if box.size and box & tile == box:  # as a view: callers often want a few pixels of it
            return self._read_tile(tile)[:, *box.within(tile)]
        return self.tiling.assemble(box, self._read_tile, np.full((self.planes, *box.shape), self.fill, self.dtype))
