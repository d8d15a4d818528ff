"""Arrays and JSON in one .npz file, without pickle. Zip checksums reveal damage."""

import json
import math
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tiledclass.io.files import replacing

Archive = tuple[dict[str, Any], dict[str, np.ndarray]]
DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, SyntaxError, TypeError, zipfile.BadZipFile, zlib.error)
_AS_JSON = str.maketrans("'()", '"[]')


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
    """Not numpy's reader: it parses the header with `ast`, which in Python 3.11 fails at random among threads."""
    with archive.open(entry) as stream:
        width = 2 if np.lib.format.read_magic(stream) == (1, 0) else 4
        literal = stream.read(min(int.from_bytes(stream.read(width), "little"), 2**14)).decode("latin-1")
        data = bytearray(stream.read(entry.file_size))
    header = json.loads(re.sub(r", *(?=[]}])", "", literal.translate(_AS_JSON)).replace("False", "false"))
    # frombuffer refuses objects, and reshape a header that claims more values than there are.
    return np.frombuffer(data, np.lib.format.descr_to_dtype(header["descr"])).reshape(header["shape"])


def recall(path: Path, key: str) -> Archive | None:
    """What was saved under this key, if it is still whole."""
    try:
        header, arrays = load_archive(path)
    except DAMAGE:
        return None
    return (header, arrays) if header.pop("key", None) == key else None


def remember(path: Path, key: str, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    save_archive(path, header | {"key": key}, arrays)


def cached(path: Path | None, key: str, make: Callable[[], Archive]) -> Archive:
    if path and (found := recall(path, key)):
        return found
    header, arrays = make()
    if path:
        remember(path, key, header, arrays)
    return header, arrays
