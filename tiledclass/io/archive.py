"""Arrays and JSON in one .npz file, without pickle. Zip checksums reveal damage."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tiledclass.io.files import replacing

Archive = tuple[dict[str, Any], dict[str, np.ndarray]]
DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, SyntaxError, TypeError, zipfile.BadZipFile, zlib.error)


class TooLarge(ValueError):
    pass


def save_archive(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray], durable: bool = False) -> None:
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with replacing(path, durable) as aside, zipfile.ZipFile(aside, "w") as archive:
        for name, array in ({"header": text} | arrays).items():
            # Not np.savez, which dates each entry: the same content should give the same bytes.
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.ascontiguousarray(array), allow_pickle=False)


def load_archive(path: Path, limit: float = math.inf) -> Archive:
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limit:
            raise TooLarge
        arrays = {entry.filename.removesuffix(".npy"): _read(archive, entry) for entry in archive.infolist()}
    header = json.loads(arrays.pop("header").tobytes())
    if not isinstance(header, dict):
        raise ValueError("its header is not a mapping")
    return header, arrays


def _read(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(entry) as stream:
        data = io.BytesIO(stream.read(entry.file_size))
    first = np.lib.format.read_magic(data) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(data)
    if math.prod(shape) * max(dtype.itemsize, 1) > entry.file_size:  # numpy would allocate it before reading
        raise ValueError(f"{entry.filename} claims more values than it holds")
    data.seek(0)
    return np.lib.format.read_array(data, allow_pickle=False)


def recall(path: Path, key: str) -> Archive | None:
    """What was saved under this key, if it is still whole."""
    try:
        header, arrays = load_archive(path)
    except DAMAGE:
        return None
    return (header, arrays) if header.pop("key", None) == key else None


def remember(path: Path, key: str, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    save_archive(path, header | {"key": key}, arrays)


def recall_or_make(path: Path | None, key: str, make: Callable[[], Archive]) -> Archive:
    if path and (found := recall(path, key)):
        return found
    header, arrays = make()
    if path:
        remember(path, key, header, arrays)
    return header, arrays
