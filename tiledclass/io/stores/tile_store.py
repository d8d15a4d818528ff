"""A Zarr array that is written tile by tile, and knows which of its tiles are finished and for what.

The zarr library writes the metadata. Chunks go through numcodecs here, because the record needs a checksum
of their bytes, and because zarr would run every thread's chunks through one event loop and its own pool.
"""

import json
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from numcodecs import Blosc, blosc
from zlib_ng.zlib_ng import crc32  # the same sums as zlib, ten times as fast

from tiledclass.errors import RunError
from tiledclass.io.files import PARTIAL, keep_aside, read_record, write_file
from tiledclass.io.grid import Grid
from tiledclass.io.stores.zarr_metadata import metadata_files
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
    kept: Path | None = None  # where files go that were changed since they were written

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

    def earlier(self, flexible: bool) -> "TileStore | None":
        """The store at this path, if it has work for this key.

        That work keeps its own tile size if it is complete, or if the size asked for is `flexible`.
        """
        plan = read_record(self._records / "plan")
        if plan.get("key") != self.key or not isinstance(plan.get("tile"), int) or plan["tile"] <= 0:
            return None
        found = replace(self, tiling=replace(self.tiling, size=plan["tile"]))
        usable = flexible or found.tiling == self.tiling or all(found._record(tile).exists() for tile in found.tiling)
        return found if usable else None

    def opened(self, grid: Grid, names: Sequence[str] | None, flexible: bool) -> "TileStore":
        """Keep what was finished for this key, and clear all else. Without `names`, only we can read it."""
        if (store := self.earlier(flexible)) is None and self.path.exists():
            shutil.rmtree(self.path)
        store, known = store or self, read_record(self._records / "plan").get("files", {})
        for leftover in self.path.rglob(f"{PARTIAL}*"):
            leftover.unlink(missing_ok=True)
        layout = {"chunks": store.chunks, "dtype": self.dtype, "fill_value": self.fill, "compressors": CODEC}
        files = metadata_files(self.variable, grid, names, **layout) if names else {}
        plan = {"key": store.key, "tile": store.tiling.size, "files": {name: crc32(own) for name, own in files.items()}}
        write_file(self._records / "plan", json.dumps(plan), durable=False)
        for name, content in files.items():
            found = (self.path / name).read_bytes() if (self.path / name).is_file() else None
            if found != content and not (found and name.endswith(".vrt")):  # QGIS adds its statistics to that
                if self.kept and found is not None and crc32(found) != known.get(name):
                    keep_aside(self.path / name, self.kept / name)
                write_file(self.path / name, content, durable=False)
        return store

    def write(self, tile: Box, values: np.ndarray) -> None:
        """Chunks first and the record last. Running it twice does no harm."""
        depth, checksums = self.chunks[0], list[int | None]()
        for layer in range(-(-self.planes // depth)) if self.kept else ():
            if self.kept and _is_changed_chunk(own := self._chunk(tile, layer)):
                keep_aside(own, self.kept / self.variable / own.name)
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

    def _checksums(self, tile: Box) -> list[int | None] | None:
        """Of the tile's chunks, or None if it has no whole record for these settings."""
        record = read_record(self._record(tile))
        checksums = record.get("crc32", [])
        ours = (record.get("key"), record.get("tile")) == (self.key, self.tiling.size)
        return checksums if ours and len(checksums) == -(-self.planes // self.chunks[0]) else None

    def _stored(self, tile: Box, layer: int) -> tuple[bytes | None, int | None]:
        """A chunk's bytes and their checksum. One that is all fill has no file."""
        try:
            data = self._chunk(tile, layer).read_bytes()
        except FileNotFoundError:
            return None, None
        return data, crc32(data)

    def is_finished(self, tile: Box) -> bool:
        checksums = self._checksums(tile)
        return checksums is not None and all(self._stored(tile, n)[1] == own for n, own in enumerate(checksums))

    def layers(self, box: Box) -> Iterator[np.ndarray]:
        """(plane, y, x) of one chunk's planes after another, with the fill value beyond the edge.

        Each overwrites the last, because fresh memory for a whole tile costs as much time as decoding it.
        """
        checksums = {tile: self._checksums(tile) for tile in self.tiling.covering(box)}
        chunk, depth = np.empty(self.chunks, self.dtype), self.chunks[0]

        def decode(layer: int, tile: Box) -> np.ndarray:
            (data, found), recorded = self._stored(tile, layer), checksums[tile]
            if recorded is None or found != recorded[layer]:
                raise RunError(
                    f"{self.path} was damaged at {tile} during the run. Run the same command again to mend it."
                )
            if data is None:
                chunk[:] = self.fill
            else:
                CODEC.decode(data, out=chunk)
            return chunk

        holder = next((tile for tile in checksums if box & tile == box), None)
        joined = np.full((0 if holder else depth, *box.shape), self.fill, self.dtype)
        for layer, start in enumerate(range(0, self.planes, depth)):
            if holder:
                yield decode(layer, holder)[: self.planes - start, *box.within(holder)]
            else:
                yield self.tiling.assemble(box, partial(decode, layer), joined)[: self.planes - start]

    def read(self, box: Box) -> np.ndarray:
        """(plane, y, x), with the fill value beyond the edge."""
        if self.planes == self.chunks[0]:
            return next(self.layers(box))
        return stacked(self.layers(box), np.empty((self.planes, *box.shape), self.dtype))


def stacked(layers: Iterable[np.ndarray], out: np.ndarray) -> np.ndarray:
    """Copy each into `out` before the next is made."""
    start = 0
    for layer in layers:
        out[start : (start := start + len(layer))] = layer
    return out


def _is_changed_chunk(path: Path) -> bool:
    """One without a record is unfinished work of ours."""
    layer, _, tile = path.name.partition(".")
    checksums = read_record(path.parent / ".tiles" / tile).get("crc32")
    return bool(checksums) and path.is_file() and [crc32(path.read_bytes())] != (checksums or [])[int(layer) :][:1]


def stored_key(path: Path) -> str | None:
    return read_record(path / path.stem / ".tiles" / "plan").get("key")


def changed_files(path: Path) -> list[Path]:
    """The files of a store that are not as we wrote them."""
    chunks = path / path.stem
    plan = read_record(chunks / ".tiles" / "plan")
    known = plan.get("files")

    def is_changed(file: Path) -> bool:
        if file.parent == chunks and re.fullmatch(r"\d+\.\d+\.\d+", file.name):
            return _is_changed_chunk(file)
        name = file.relative_to(path).as_posix()
        if name == f"{path.stem}.vrt":
            return False
        if known is None:  # release 1.0 kept no checksums of its metadata
            return not re.fullmatch(r"((features?|spatial_ref|x|y)/)?(\.z[a-z]+|0)", name)
        return bool(known.get(name) != crc32(file.read_bytes()))

    files = (file for file in path.rglob("*") if file.is_file() and not file.name.startswith(PARTIAL))
    return [file for file in files if file.parent != chunks / ".tiles" and (not plan or is_changed(file))]
