"""From what the user points at (a file, folder, archive or glob) to the rasters of one scene."""

import re
from collections.abc import Sequence
from contextlib import suppress

from tiledclass.errors import InputError, listing, without_secrets
from tiledclass.io.files import expand, require
from tiledclass.io.gdal import band_count, image_of, open_raster
from tiledclass.io.remote import forget, is_remote
from tiledclass.io.scenes.band_names import band_in_file_name, words_of
from tiledclass.io.scenes.entries import ARCHIVES, entries_of, folder_of, named
from tiledclass.io.scenes.parts import group_parts, is_one_piece
from tiledclass.io.scenes.scene_file import SceneFile, open_file
from tiledclass.io.scenes.vendors import READERS
from tiledclass.spec import is_address

_IMAGE = r"\.(g?tiff?|jp2|j2k|ntf|nitf|img|vrt|dat|bil|bsq|bip|png|jpe?g|nc|hdf|h5)$"
_EXTRA = r"(?<![a-z])(browse|preview|thumb(nail)?|quicklook|icon|logo|ovr|ql)s?(?![a-z])"
_SPECTRUM = ["coastal", "blue", "green", "yellow", "red", "rededge", "nir", "nir2", "swir", "swir2"]


def find_files(paths: Sequence[str]) -> list[list[SceneFile]]:
    """Each inner list is one file, or the parts of one mosaic.

    A list keeps the user's order; bands found in a folder or by a glob go by wavelength.
    """
    found = []
    for path in paths:
        if is_remote(path):
            found.append(open_remote(path).as_listed())
        elif is_address(path) and "://" not in path and "/vsi" not in path:
            found.append(open_file(path))
        elif (matches := expand(path)) != [path]:
            found += _choose(path, matches)
        elif require(path, "scene").is_dir() or path.lower().endswith(ARCHIVES):
            found += _choose(path, entries_of(path))
        elif is_metadata(path):
            found += _choose(path, _entries_of_product(path))
        else:
            found += [file.as_listed() for file in _rasters_in(image_of(path))]
    return group_parts(found)


def open_remote(address: str) -> SceneFile:
    if without_secrets(address).lower().endswith((*ARCHIVES, "/", ".safe")):
        raise InputError(f"{address} is a folder or archive on a server. List its band files, or download it.")
    forget(address)
    return open_file(address)


def is_metadata(path: str) -> bool:
    """Whether the file stands for a whole product."""
    return any(named([path], reader.METADATA) for reader in READERS)


def _entries_of_product(metadata: str) -> list[str]:
    """A folder may hold several products. This one's files begin as its metadata file does, if any do."""
    entries, stem = entries_of(folder_of(metadata)), re.sub(r"(?i)(_mtl|_metadata\w*|\.cmr)?\.\w+$", "", metadata)
    stem = re.sub(r"_AnalyticMS\w*$", "", stem)
    own = [entry for entry in entries if re.match(rf"{re.escape(stem)}[_.]", entry) and entry != metadata]
    return own if named(own, _IMAGE + r"|\.til$") else entries


def _rasters_in(path: str) -> list[SceneFile]:
    """The file itself, its only subdataset, or its variables if they are the bands of one image."""
    with open_raster(path) as dataset:
        count, driver = dataset.count, dataset.driver
        names = [name for key, name in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    usable = [name for name in names if band_count(name)] if not count or driver == "DIMAP" else []
    if not usable and not count:
        raise InputError(f"{path} holds no image. Give a raster as the scene.")
    if len(usable) < 2:
        return [open_file(usable[0] if usable else path)]
    if driver in ("netCDF", "HDF5", "HDF4"):
        variables = {name: re.split(r'[:/"]', name)[-1] for name in usable}
        files = [open_file(n, v) for n, v in variables.items() if not re.fullmatch(r"(?i)l(at|on)\w*|\w*_b(ou)?nds", v)]
        if len({file.bands.grid for file in files}) == 1 and all(len(file.facts) == 1 for file in files):
            return files
    raise InputError(f"{path} holds several rasters. Give one of these as the scene, or a list: {listing(usable)}.")


def _choose(place: str, entries: list[str]) -> list[SceneFile]:
    products = [product for reader in READERS for product in reader.find(entries)]
    images = [] if products else _without_previews(named(entries, _IMAGE))
    found = [product[0] for product in products] or images
    if not found:
        raise InputError(f"{place} holds no image or product that GDAL can open. Give the image file itself.")
    if len(found) == 1 and len(products[0] if products else images) == 1:
        return [file.as_listed() for file in _rasters_in(found[0])]
    if bands := _band_files(images):
        return [open_file(band) for band in bands]
    with suppress(*[InputError] * (len(found) > 1)):
        groups = group_parts([open_file(path) for path in [*images, *(own for product in products for own in product)]])
        if all(map(is_one_piece, groups)) and (ordered := _as_one_scene(groups, len(products) == 1)):
            return [file for group in ordered for file in group]
    raise InputError(
        f"{place} holds several scenes or products: {listing(products[0] if len(found) == 1 else found)}. "
        "Give one of them as the scene, or a list of those that make up one scene."
    )


def _as_one_scene(groups: list[list[SceneFile]], one_product: bool) -> list[list[SceneFile]] | None:
    """In band order, if they are one product, one mosaic, a mosaic for each band, or an image with its pan band."""
    names = [[band.name for band in group[0].facts] for group in groups]
    if len(groups) == 1 or one_product:
        return groups if len(set(map(tuple, names))) == len(names) else None
    if len(groups) == 2 and ["pan"] in names and max(map(len, names)) > 1:
        return groups[:: -1 if names[0] == ["pan"] else 1]
    single = {own[0] for own in names if len(own) == 1} - {""}
    if len(single) == len(names) and all(len(group) > 1 for group in groups):
        return sorted(groups, key=lambda group: _spectral_order(group[0].facts[0].name))
    return None


def _without_previews(images: list[str]) -> list[str]:
    """A name alone does not make a preview: it is also smaller than the scene, or a plain picture."""

    def pixels(path: str) -> int:
        with suppress(InputError), open_raster(path) as dataset:
            return int(dataset.width * dataset.height)
        return 0

    doubtful, pictures = named(images, _EXTRA), named(images, r"\.(png|jpe?g)$")
    if not doubtful or doubtful == images:
        return [image for image in images if image not in pictures] if doubtful else images
    largest = max(pixels(image) for image in images if image not in doubtful)
    return [image for image in images if image not in doubtful or (image not in pictures and pixels(image) >= largest)]


def _band_files(images: list[str]) -> list[str] | None:
    """Files whose names differ in their band alone. Other files beside them, such as masks, are passed over."""
    sets: dict[tuple[str, ...], list[tuple[str, str]]] = {}
    for image in images:
        if found := band_in_file_name(image):
            words = words_of(image)
            rest = (folder_of(image), *words[: found[0]], *words[found[0] + 1 :])
            sets.setdefault(rest, []).append((found[1], image))
    bands = next(iter(sets.values()), [])
    if len(sets) != 1 or len(bands) < 2 or len(dict(bands)) < len(bands):
        return None
    return [image for _, image in sorted(bands, key=lambda band: _spectral_order(band[0]))]


def _spectral_order(name: str) -> tuple[int, int, str]:
    return _SPECTRUM.index(name) if name in _SPECTRUM else 99, int(re.sub(r"\D", "", name) or 9999), name
