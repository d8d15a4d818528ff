"""From what the user points at (a file, folder, zip or glob) to the rasters of one scene."""

import glob
import os
import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from tiledclass.errors import InputError, listing
from tiledclass.io.files import require
from tiledclass.io.gdal import open_raster
from tiledclass.io.scenes.band_names import band_in_file_name, band_names, words_of
from tiledclass.spec import is_address

_PRODUCT = re.compile(r"^metadata\.dim$|^dim_.*\.xml$|\.til$", re.IGNORECASE)
_VOLUME = re.compile(r"^(vol_.*|spot_(list|prod))\.xml$", re.IGNORECASE)
_IMAGE = re.compile(r"\.(g?tiff?|jp2|j2k|ntf|nitf|img|vrt|dat|bil|bsq|bip|png|jpe?g|nc|hdf|h5)$", re.IGNORECASE)
_EXTRA = re.compile(r"(?<![a-z])(browse|preview|thumb(nail)?|quicklook|icon|logo|ovr|ql)s?(?![a-z])", re.IGNORECASE)
_SPECTRUM = ["coastal", "blue", "green", "yellow", "red", "rededge", "nir", "nir2", "swir", "swir2"]


def expand(pattern: str) -> list[str]:
    """The matches of a glob; a name that exists is never a pattern."""
    if os.path.exists(pattern) or is_address(pattern) or not re.search(r"[*?[]", pattern):  # noqa: PTH110
        return [pattern]
    if matches := sorted(glob.glob(pattern, recursive=True)):  # noqa: PTH207
        return matches
    raise InputError(f"No file matches {pattern}. Check the pattern.")


def find_rasters(paths: Sequence[str]) -> list[str]:
    """A list keeps the user's order; bands found in a folder or by a glob go by wavelength."""
    found = []
    for path in paths:
        if is_address(path) and "://" not in path and "/vsi" not in path:
            found.append(path)
        elif (matches := expand(path)) != [path]:
            found += _choose(path, matches)
        elif require(path, "scene").is_dir() or path.lower().endswith(".zip"):
            found += _choose(path, _entries(Path(path)))
        elif _VOLUME.search(Path(path).name):  # an index of the products in its folder
            found += _choose(path, _entries(Path(path).parent))
        else:
            found.append(_only_subdataset(_image_of(path)))
    return found


def _entries(path: Path) -> list[str]:
    if path.is_dir():
        names = [str(entry) for depth in range(4) for entry in path.glob("*/" * depth + "*") if entry.is_file()]
        # The output folder may lie among the inputs.
        outputs = tuple(f"{work.parent}{os.sep}" for work in path.glob("*/.tiledclass"))
        return sorted(
            name for name in names if not name.startswith(outputs) and f"{os.sep}." not in name[len(str(path)) :]
        )
    try:
        with zipfile.ZipFile(path) as archive:
            return [f"/vsizip/{path}/{name}" for name in sorted(archive.namelist()) if "__MACOSX" not in name]
    except (zipfile.BadZipFile, OSError) as error:
        raise InputError(f"Cannot open {path}: {error}. The zip may be truncated; fetch it again.") from None


def _image_of(path: str) -> str:
    """The image, given its ENVI header."""
    if not path.lower().endswith(".hdr"):
        return path
    images = [path[:-4] + ending for ending in ("", ".img", ".dat", ".bil", ".bsq", ".bip")]
    return next((image for image in images if Path(image).is_file()), path)


def _band_count(path: str) -> int | None:
    try:
        with open_raster(path) as dataset:
            return int(dataset.count)
    except InputError:
        return None


def _only_subdataset(path: str) -> str:
    with open_raster(path) as dataset:
        if dataset.count and dataset.driver != "DIMAP":
            return path
        names = [name for key, name in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
        usable = [name for name in names if _band_count(name)]
        if len(usable) > 1:
            raise InputError(f"{path} holds several rasters. Give one of these as the scene: {listing(usable)}.")
        if not usable and not dataset.count:
            raise InputError(f"{path} holds no image. Give a raster as the scene.")
        return usable[0] if usable else path


def _choose(place: str, entries: list[str]) -> list[str]:
    def named(pattern: re.Pattern[str]) -> list[str]:
        return [entry for entry in entries if pattern.search(PureWindowsPath(entry).name)]

    products = [entry for entry in named(_PRODUCT) if _band_count(entry)]
    images = _without_previews(named(_IMAGE))
    found = products or images
    if not found:
        raise InputError(f"{place} holds no image or product that GDAL can open. Give the image file itself.")
    if len(found) == 1:
        return [_only_subdataset(found[0])]
    if bands := (not products and _band_files(found)) or _pan_pair(found):
        return bands
    raise InputError(
        f"{place} holds several scenes or products: {listing(found)}. Give one of them as the scene, "
        "or a list of those that make up one scene."
    )


def _without_previews(images: list[str]) -> list[str]:
    """A name alone does not make a preview: it is also smaller than the scene, or a plain picture."""

    def pixels(path: str) -> int:
        with suppress(InputError), open_raster(path) as dataset:
            return int(dataset.width * dataset.height)
        return 0

    doubtful = [image for image in images if _EXTRA.search(PureWindowsPath(image).name)]
    if not doubtful or doubtful == images:
        return (
            [image for image in images if not image.lower().endswith((".png", ".jpg", ".jpeg"))] if doubtful else images
        )
    largest = max(pixels(image) for image in images if image not in doubtful)
    return [
        image
        for image in images
        if image not in doubtful or (not image.lower().endswith((".png", ".jpg", ".jpeg")) and pixels(image) >= largest)
    ]


def _band_files(images: list[str]) -> list[str] | None:
    """Files whose names differ in their band alone. Other files beside them, such as masks, are passed over."""
    sets: dict[tuple[str, ...], list[tuple[str, str]]] = {}
    for image in images:
        if found := band_in_file_name(image):
            words = words_of(image)
            rest = (str(PureWindowsPath(image).parent), *words[: found[0]], *words[found[0] + 1 :])
            sets.setdefault(rest, []).append((found[1], image))
    bands = next(iter(sets.values()), [])
    if len(sets) != 1 or len(bands) < 2 or len(dict(bands)) < len(bands):
        return None

    def order(band: tuple[str, str]) -> tuple[int, int, str]:
        number = re.sub(r"\D", "", band[0])
        return _SPECTRUM.index(band[0]) if band[0] in _SPECTRUM else 99, int(number or 9999), band[0]

    return [image for _, image in sorted(bands, key=order)]


def _pan_pair(images: list[str]) -> list[str] | None:
    """A multispectral image and one that says it is panchromatic."""
    if len(images) != 2:
        return None
    pan, other = sorted(images, key=lambda image: _band_count(image) or 0)
    if _band_count(pan) != 1 or _band_count(other) == 1:
        return None
    with open_raster(pan) as dataset:
        return [other, pan] if band_names(dataset, 1) == ["pan"] else None
