"""Naming bands from what a product says of them. Wavelength order is never assumed."""

import re
import zipfile
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree import ElementTree

from tiledclass.io.gdal import split_zip

Names = list[str] | None

_ROLES = {
    "coastal": "coastal coastal_blue coastal_aerosol deep_blue db c",
    "blue": "blue blu b",
    "green": "green grn g xs1",
    "yellow": "yellow y",
    "red": "red r xs2",
    "rededge": "rededge red_edge re",
    "nir": "nir nir1 near_infrared near_ir n xs3",
    "nir2": "nir2 n2",
    "swir": "swir swir1 mir xs4",
    "swir2": "swir2",
    "pan": "pan panchromatic p",
}
ROLES = {word: role for role, words in _ROLES.items() for word in words.split()}
_DIMAP2 = {"b0": "blue", "b1": "green", "b2": "red", "b3": "nir"}
_SPELLED = {
    "rgb": ["red", "green", "blue"],
    "bgr": ["blue", "green", "red"],
    "nrg": ["nir", "red", "green"],
    "bgrn": ["blue", "green", "red", "nir"],
    "rgbn": ["red", "green", "blue", "nir"],
    "ned": ["nir", "rededge", "coastal"],
}
_NANOMETRES = {"blue": (450, 515), "green": (520, 595), "red": (630, 690), "nir": (760, 900), "swir": (1550, 1750)}


def numbered(position: int) -> str:
    return f"band{position}"


def is_numbered(name: str) -> bool:
    return bool(re.fullmatch(r"band\d+", name))


def _slug(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text.lower()).strip("_")


def words_of(path: str) -> list[str]:
    """Of the file's name. A Windows path takes either separator, so it serves on every system."""
    return _slug(PureWindowsPath(path).stem).split("_")


def band_in_file_name(path: str) -> tuple[int, str] | None:
    """Which word of a file's name tells its band, and that band's name."""
    words = words_of(path)
    for index, word in reversed(list(enumerate(words))):
        role = ROLES.get(word) or ROLES.get(word.rstrip("0123456789") if word.startswith("pan") else "")
        # A lone letter means a band only as the last word of several.
        if role and (len(word) > 2 or 0 < index == len(words) - 1):
            return index, role
        if match := re.fullmatch(r"b(?:and)?0*(\d+a?)", word):
            return index, f"b{match[1]}"
    return None


def _sidecars(dataset: Any, pattern: str) -> list[bytes]:
    texts = []
    for name in dataset.files:
        if re.search(pattern, PureWindowsPath(name).name, re.IGNORECASE) and not name.endswith(".aux.xml"):
            try:
                if name.startswith("/vsizip/"):
                    with zipfile.ZipFile(split_zip(name)[0]) as archive, archive.open(split_zip(name)[1]) as member:
                        texts.append(member.read(2**26))
                else:
                    texts.append(Path(name).read_bytes())
            except (OSError, KeyError):
                continue
    return texts


def _dimap(dataset: Any) -> list[Any]:
    documents = []
    for text in _sidecars(dataset, r"\.dim$|^dim_.*\.xml$"):
        try:
            documents.append(ElementTree.fromstring(text))
        except ElementTree.ParseError:
            continue
    return documents


def product_nodata(dataset: Any) -> float | None:
    """DIMAP declares nodata in its metadata, where GDAL does not look for it."""
    for root in _dimap(dataset):
        for special in root.iter("Special_Value"):
            count = special.findtext("SPECIAL_VALUE_COUNT") or special.findtext("SPECIAL_VALUE_INDEX") or ""
            if special.findtext("SPECIAL_VALUE_TEXT", "").strip().upper() == "NODATA" and count.strip().isdecimal():
                return float(count)
    return None


def _from_dimap(dataset: Any, count: int) -> Names:
    for root in _dimap(dataset):
        info = {
            e.findtext("BAND_INDEX", "").strip(): e.findtext("BAND_DESCRIPTION", "")
            for e in root.iter("Spectral_Band_Info")
        }
        # Version 2 lists radiometry by wavelength, but stores bands in display order: red first.
        for found, known in [
            ([info.get(str(index + 1), "") for index in range(len(info))], ROLES),
            ([e.findtext("BAND_ID", "") for e in root.iter("Raster_Index")], ROLES | _DIMAP2),
            ([e.text or "" for order in root.iter("Band_Display_Order") for e in order], ROLES | _DIMAP2),
        ]:
            words = [_slug(word) for word in dict.fromkeys(found)]
            if len(words) == count and all(word in known for word in words):
                return [known[word] for word in words]
    return None


def _from_digitalglobe(dataset: Any, count: int) -> Names:
    for text in _sidecars(dataset, r"\.(imd|xml)$"):
        words = [w.decode().lower() for w in re.findall(rb"(?:BEGIN_GROUP\s*=\s*|<)BAND_([A-Z]+\d?)\b(?!_)", text)]
        if len(words) == count and all(word in ROLES for word in words):
            return [ROLES[word] for word in words]
        if match := re.search(rb'bandId(?:\s*=\s*"|>)(\w+)', text, re.IGNORECASE):
            return (_SPELLED | {"p": ["pan"]}).get(match[1].decode().lower())
    return None


def _from_descriptions(dataset: Any, count: int) -> Names:
    names = []
    for text in dataset.descriptions[:count]:
        slug = _slug(text or "")
        roles = {ROLES[word] for word in slug.split("_") if word in ROLES and len(word) > 2}
        if slug in ROLES:
            names.append(ROLES[slug])
        elif len(roles) == 1 and not re.search(r"edge|deep|sharp|infra", slug):
            names.append(roles.pop())
        else:  # long ones tend to hold file names, which would differ from scene to scene
            names.append(slug if re.fullmatch(r"(?!(band|layer)_?\d+$)[a-z]\w{0,23}", slug) else "")
    return names if any(names) else None


def _from_wavelengths(dataset: Any, count: int) -> Names:
    try:
        lengths = [float(dataset.tags(index + 1)["wavelength"]) for index in range(count)]
    except (KeyError, ValueError):
        return None
    lengths = [length * 1000 if length < 20 else length for length in lengths]
    names = [next((role for role, (low, high) in _NANOMETRES.items() if low <= n <= high), "") for n in lengths]
    return names if any(names) else None


def _from_file_name(dataset: Any, count: int) -> Names:
    if count == 1:
        found = band_in_file_name(dataset.name)
        return [found[1]] if found else None
    return next((_SPELLED[word] for word in words_of(dataset.name) if word in _SPELLED), None)


def _from_colours(dataset: Any, count: int) -> Names:
    """Only if every band has one: writers mark the first three of any bands as red, green and blue."""
    words = [colour.name.lower() for colour in dataset.colorinterp[:count]]
    return [ROLES[word] for word in words] if all(word in ROLES for word in words) else None


def band_names(dataset: Any, count: int) -> list[str]:
    """Names of the first `count` bands; empty where nothing tells."""
    sources = [_from_dimap, _from_digitalglobe, _from_wavelengths, _from_descriptions, _from_file_name, _from_colours]
    for source in sources:
        names = source(dataset, count) or []
        if len(names) == count and len(known := [name for name in names if name]) == len(set(known)):
            return names
    return [""] * count
