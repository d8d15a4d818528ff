"""Opening rasters through GDAL, with errors that name the file."""

import os
import re
import tarfile
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tiledclass.errors import InputError
from tiledclass.io import remote
from tiledclass.tiling.tiles import Box, Tiling

ERRORS = (RasterioError, CPLE_BaseError)
# GDAL's default is 5% of the machine's memory. This holds a row of tiles of a full striped scene.
CACHE_BYTES = 160 * 2**20
OPEN_FILES = 64  # idle ones, in each process
_ON_SERVER = re.compile("/vsi(curl|s3|gs|az)/")
# Drivers that read nothing but the files they list. Others, such as VRT, may draw on anything.
_DIRECT = {"GTiff", "PNG", "JPEG", "JP2OpenJPEG", "ENVI", "EHdr", "HFA", "NITF", "DIMAP", "TIL", "netCDF"}
_OPTIONS = {
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # that reader returns garbage, and no error, for a truncated file
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",  # or it leaves a file beside the user's archive
}
TRIES = 3  # for a scene at an address. GDAL itself tries again only after some errors.
_ARCHIVED = re.compile("/vsi(zip|tar)/")

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)  # a scene needs no georeferencing
_idle: list[tuple["Raster", Any]] = []  # open datasets that no thread is reading, the latest last
_idle_lock = threading.Lock()
_fetched: dict[str, object] = {}  # the version of each address that GDAL may hold parts of
_cache = {"users": 0, "bytes": 0}


@contextmanager
def environment(path: str = "") -> Iterator[None]:
    """The cache's size is the whole process's, so the last thread out gives the program its own back."""
    with _idle_lock:
        if not _cache["users"]:
            _cache["bytes"] = get_gdal_config("GDAL_CACHEMAX")
            set_gdal_config("GDAL_CACHEMAX", CACHE_BYTES)
        _cache["users"] += 1
    options = remote.options_for(path) if remote.is_remote(path) else {}
    try:
        with rasterio.Env(**_OPTIONS, **options):
            yield
    finally:
        with _idle_lock:
            _cache["users"] -= 1
            if not _cache["users"]:
                set_gdal_config("GDAL_CACHEMAX", _cache["bytes"])


def cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return " ".join(str(error).split()).rstrip(".")


def _patiently(path: str, attempt: Callable[[], Any]) -> Any:
    for number in range(TRIES - 1) if remote.is_remote(path) else ():
        try:
            return attempt()
        except InputError as error:
            if re.search(r"code:? 40[0134]|does not exist|denied", str(error)):
                raise
        remote.forget(path)
        time.sleep(2**number / 2)
    return attempt()


def open_raster(path: str) -> Any:
    return _patiently(path, partial(_open, path))


def _open(path: str) -> Any:
    name, remedy = path, "Give the image or its product folder, whole and readable."
    if remote.is_remote(path):
        name, remedy = remote.gdal_name(path), "Check that the address is that of an image, and your credentials."
    try:
        with environment(path):
            return rasterio.open(_by_position(path) if path.startswith("/vsitar/") else name)
    except (*ERRORS, ValueError) as error:
        raise InputError(f"Cannot open {path} as a raster: {cause(error)}. {remedy}") from None


def _by_position(path: str) -> str:
    """GDAL does not read the long names of a POSIX tar, so such a member is given by where it lies."""
    archive, name = member_of(path) or ("", "")
    place = _long_names(archive, Path(archive).stat().st_mtime_ns).get(name) if len(name) > 98 else None
    return f"/vsisubfile/{place},{'/vsigzip/' * archive.lower().endswith('gz')}{archive}" if place else path


@lru_cache(maxsize=16)
def _long_names(archive: str, _date: int) -> dict[str, str]:
    with tarfile.open(archive) as tar:
        return {
            own.name.removeprefix("./"): f"{own.offset_data}_{own.size}" for own in tar if "path" in own.pax_headers
        }


def image_of(path: str) -> str:
    """The image, given its ENVI header."""
    if not path.lower().endswith(".hdr"):
        return path
    images = [path[:-4] + ending for ending in ("", ".img", ".dat", ".bil", ".bsq", ".bip")]
    return next((image for image in images if Path(image).is_file()), path)


def band_count(path: str) -> int | None:
    """None if GDAL cannot open it."""
    with suppress(InputError), open_raster(path) as dataset:
        return int(dataset.count)
    return None


def listed_files(dataset: Any) -> list[str]:
    """As GDAL lists them. Its newer releases would ask a server for sidecars even where they were told of none."""
    alone = str(get_gdal_config("GDAL_DISABLE_READDIR_ON_OPEN")).upper() == "EMPTY_DIR"
    return [dataset.name] if alone and _ON_SERVER.match(dataset.name) else list(dataset.files)


def files_of(dataset: Any, depth: int = 0) -> list[str]:
    """The files on disk that a raster is read from, as far as they can be found."""
    if _ON_SERVER.match(dataset.name):
        return []
    names = list(dataset.files) or [dataset.name]
    if dataset.driver in ("DIMAP", "TIL") and (folder := Path(names[0]).parent).is_dir():
        # These drivers do not list every image tile.
        names += sorted(str(file) for file in folder.iterdir() if file.suffix.lower() in (".tif", ".jp2", ".ntf"))
    if dataset.driver == "VRT":  # GDAL lists only the sources that are plain files
        for source in ElementTree.fromstring(dataset.tags(ns="xml:VRT").get("xml:VRT", "<none/>")).iter():
            if source.tag in ("SourceFilename", "SourceDataset") and source.text:
                names.append(_on_disk(source.text, Path(dataset.name).parent) or "")
    found: dict[str, None] = {}
    for name in names:
        # GIS programs write statistics and overviews beside any file that they show.
        if (own := _on_disk(name)) and own not in found and not name.endswith((".aux.xml", ".ovr")):
            found[own] = None
            if own != dataset.name and own.lower().endswith(".vrt") and depth < 8:
                with open_raster(own) as inner:
                    found |= dict.fromkeys(files_of(inner, depth + 1))
    return list(found)


def _on_disk(name: str, base: Path | None = None) -> str | None:
    """The file behind a name such as NETCDF:"a.nc":band or /vsitar/a.tar/b.tif."""
    bare = re.sub(r"^(/vsisubfile/[\d_]+,|/vsi\w+/|vrt://|\{)+", "", name)
    for text in (name, *re.findall(r'"(.+?)"', name), *re.split(r"[}?]", bare), *bare.split(":")):
        path = base / text if base else Path(text)
        for own in (path, *(path.parents if bare != name else ())):
            if os.path.isfile(own):  # noqa: PTH113  # pathlib raises on a name that is too long
                return str(own)
    return None


def member_of(path: str) -> tuple[str, str] | None:
    """The archive and the name in it, for a file in a zip or tar."""
    for match in re.finditer(r"\.(zip|tar|tar\.gz|tgz)/", path, re.IGNORECASE) if _ARCHIVED.match(path) else ():
        if Path(archive := path[len("/vsizip/") : match.end() - 1]).is_file():
            return archive, path[match.end() :]
    return None


def _slow_blocks(path: str, dataset: Any, files: Iterable[str]) -> Tiling | None:
    """JPEG 2000 is slow to decode, a compressed archive to seek in, and a server to ask."""
    packed = remote.is_remote(path) or path.startswith("/vsizip/") or re.search(r"\.t(ar\.)?gz/", path)
    coded = dataset.driver == "JP2OpenJPEG" or any(name.lower().endswith(".jp2") for name in files)
    coded = coded or "JPEG2000" in dataset.tags(ns="IMAGE_STRUCTURE").values()
    if not (packed or coded) or len(set(dataset.dtypes)) > 1:
        return None
    return Tiling(dataset.height, dataset.width, 1024 if dataset.count <= 12 else 256)


def _unreadable(path: str, box: Box, why: str) -> InputError:
    remedy = "The file is truncated or damaged; fetch it again."
    if remote.is_remote(path):
        remedy = "Check the connection and that its signature has not expired, and run the same command again."
    return InputError(f"Cannot read {box} of {path}: {why}. {remedy}")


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


def _version_tag(address: str) -> str | None:
    with environment(address):
        return remote.version_tag(address)


def close_idle(chosen: Callable[["Raster"], bool]) -> None:
    with _idle_lock:
        for place in reversed([place for place, (raster, _) in enumerate(_idle) if chosen(raster)]):
            _idle.pop(place)[1].close()


@dataclass(frozen=True)
class Raster:
    """A raster that tasks can carry. It stays open between reads, so that strips are decoded once."""

    path: str
    stamps: tuple[tuple[str, int, int], ...]  # each file's name, size and date
    version: object  # tells a replaced file from the one that a thread has open
    indirect: Tiling | None  # blocks to take its pixels' digest in, where its files' digests would not do
    count: int  # of bands
    slow: Tiling | None  # blocks to keep once decoded, where decoding is slow

    @classmethod
    def of(cls, path: str, dataset: Any) -> "Raster":
        _require_whole(path, dataset)
        close_idle(lambda raster: raster.path == path)
        stats = {name: Path(name).stat() for name in files_of(dataset)}
        stamps = tuple((name, stat.st_size, stat.st_mtime_ns) for name, stat in stats.items())
        slow = _slow_blocks(path, dataset, stats)
        if remote.is_remote(path) and dataset.driver in _DIRECT - {"DIMAP", "TIL"} and (tag := _version_tag(path)):
            return cls(path, stamps, tag, None, dataset.count, slow)
        if dataset.driver in _DIRECT and (path in stats or member_of(path)):
            return cls(path, stamps, tuple(stat.st_ctime_ns for stat in stats.values()), None, dataset.count, slow)
        blocks = Tiling(dataset.height, dataset.width, 1024 if dataset.count <= 12 else 256)
        return cls(path, stamps, uuid.uuid4().hex, blocks, dataset.count, slow)

    @property
    def remote_version(self) -> list[object]:
        """What stands for the digest of a file on a server."""
        return [remote.identity(self.path), self.version] if remote.is_remote(self.path) and not self.indirect else []

    def require_same_version(self) -> None:
        if self.remote_version and _version_tag(self.path) not in (None, self.version):
            raise InputError(f"{self.path} changed while it was being read. Run the same command again.")

    def read(self, indexes: list[int] | None, box: Box, masks: bool = False) -> np.ndarray:
        return _patiently(self.path, partial(self._read, indexes, box, masks))

    def _read(self, indexes: list[int] | None, box: Box, masks: bool) -> np.ndarray:
        with _idle_lock:
            places = [place for place, (raster, _) in enumerate(_idle) if raster == self]
            dataset = _idle.pop(places[-1])[1] if places else None
        if dataset is None:
            close_idle(lambda raster: raster.path == self.path and raster != self)  # they would share stale sources
            if remote.is_remote(self.path) and _fetched.get(self.path) != self.version:  # a worker outlives a run
                remote.forget(self.path)
                _fetched[self.path] = self.version
            dataset = _open(self.path)
        try:
            with environment(self.path):
                if indexes:
                    values = (dataset.read_masks if masks else dataset.read)(indexes, window=box.window)
                else:  # every band, whatever their types
                    read = dataset.read_masks if masks else partial(dataset.read, out_dtype="float64")
                    values = np.array([read(index, window=box.window) for index in dataset.indexes])
        except ERRORS as error:
            dataset.close()
            raise _unreadable(self.path, box, cause(error)) from None
        with _idle_lock:
            _idle.append((self, dataset))
            if len(_idle) > OPEN_FILES:
                _idle.pop(0)[1].close()
        self._require_unchanged()
        return values

    def _require_unchanged(self) -> None:
        """Or new pixels would be stored under the old ones' fingerprint."""
        for name, size, date in self.stamps[:64]:
            with suppress(FileNotFoundError):  # an open file that was deleted still reads as it was
                if ((stat := Path(name).stat()).st_size, stat.st_mtime_ns) != (size, date):
                    raise InputError(f"{name} changed while it was being read. Run the same command again.")
