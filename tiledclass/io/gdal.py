"""Opening rasters through GDAL, with errors that name the file."""

import threading
import warnings
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tiledclass.errors import InputError
from tiledclass.tiling.tiles import Box

ERRORS = (RasterioError, CPLE_BaseError)
# GDAL's default is 5% of the machine's memory. This holds a row of tiles of a full striped scene.
CACHE_BYTES = 160 * 2**20
OPEN_FILES = 32

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)  # a scene needs no georeferencing
_thread = threading.local()


def environment() -> Any:
    # GDAL's one-pass PNG reader returns garbage, and no error, for a truncated file.
    return rasterio.Env(
        GDAL_CACHEMAX=CACHE_BYTES, GDAL_PNG_WHOLE_IMAGE_OPTIM="NO", GDAL_ERROR_ON_LIBJPEG_WARNING="TRUE"
    )


def cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return " ".join(str(error).split()).rstrip(".")


def open_raster(path: str) -> Any:
    try:
        with environment():
            return rasterio.open(path)
    except (*ERRORS, ValueError) as error:
        raise InputError(
            f"Cannot open {path} as a raster: {cause(error)}. Give the image or its product folder, whole and readable."
        ) from None


def files_of(dataset: Any) -> list[str]:
    """The files on disk that a raster's pixels depend on."""
    found: dict[str, None] = {}
    names = list(dataset.files)
    if dataset.driver in ("DIMAP", "TIL") and (folder := Path(names[0]).parent).is_dir():
        # These drivers do not list every image tile.
        names += sorted(str(file) for file in folder.iterdir() if file.suffix.lower() in (".tif", ".jp2", ".ntf"))
    for name in names:
        if name.startswith("/vsizip/"):
            name = split_zip(name)[0]
        # GIS programs write statistics and overviews beside any file that they show.
        if Path(name).is_file() and not name.endswith((".aux.xml", ".ovr")):
            found[name] = None
            if name != dataset.name and name.lower().endswith(".vrt"):
                with open_raster(name) as inner:
                    found |= dict.fromkeys(files_of(inner))
    return list(found)


def split_zip(path: str) -> tuple[str, str]:
    """The archive and the member of a /vsizip/ path."""
    end = path.lower().index(".zip/") + 4
    return path[len("/vsizip/") : end], path[end + 1 :]


def _unreadable(path: str, box: Box, why: str) -> InputError:
    return InputError(f"Cannot read {box} of {path}: {why}. The file is truncated or damaged; fetch it again.")


def _require_whole(path: str, dataset: Any) -> None:
    """GDAL takes a short ENVI file for a sparse one, and reads zeros."""
    header = dataset.tags(ns="ENVI") if dataset.driver == "ENVI" and Path(path).is_file() else None
    if header is not None and header.get("file_compression", "0") == "0":
        planes = 1 if header.get("interleave", "bsq").lower() == "bsq" else dataset.count
        row = dataset.width * planes * np.dtype(dataset.dtypes[0]).itemsize
        rows = (Path(path).stat().st_size - int(header.get("header_offset", 0))) // row
        first = max(rows - dataset.height * (dataset.count // planes - 1), 0)
        if first < dataset.height:
            raise _unreadable(path, Box(first, 0, dataset.height, dataset.width), "it is shorter than its header says")


@dataclass(frozen=True)
class Raster:
    """A raster that tasks can carry. Each thread keeps it open, so that strips are decoded once."""

    path: str
    stamp: tuple[Any, ...]  # tells a replaced file from the one that a thread has open

    @classmethod
    def of(cls, path: str, dataset: Any) -> "Raster":
        _require_whole(path, dataset)
        stats = [Path(name).stat() for name in files_of(dataset)]
        return cls(path, tuple((stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats))

    def read(self, indexes: list[int], box: Box, masks: bool = False) -> np.ndarray:
        handles = _thread.__dict__.setdefault("handles", OrderedDict())
        dataset = handles.pop(self, None) or open_raster(self.path)
        try:
            with environment():
                values = (dataset.read_masks if masks else dataset.read)(indexes, window=box.window)
        except ERRORS as error:
            raise _unreadable(self.path, box, cause(error)) from None
        handles[self] = dataset
        if len(handles) > OPEN_FILES:
            handles.popitem(last=False)[1].close()
        return values
