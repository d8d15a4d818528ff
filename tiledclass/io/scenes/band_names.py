"""Naming bands from what any raster file can say of them. Wavelength order is never assumed."""

import re
from pathlib import PureWindowsPath
from typing import Any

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
SPELLED = {
    "rgb": ["red", "green", "blue"],
    "bgr": ["blue", "green", "red"],
    "nrg": ["nir", "red", "green"],
    "bgrn": ["blue", "green", "red", "nir"],
    "rgbn": ["red", "green", "blue", "nir"],
    "ned": ["nir", "rededge", "coastal"],
}
_QUALITY = re.compile(
    r"scl|c?fmask|bqa|udm2?(_[a-z_]+)?|qa\d*|qa_(pixel|radsat|aerosol)|(pixel|radsat|st|sr_cloud)_qa|sr_qa_aerosol|msk_[a-z_]+"
    r"|cloud_?(mask|prob(ability)?)|data_?mask|(quality|l[12]|pixel_classif)_flags|quality_[a-z_]+"
)
_NANOMETRES = {"blue": (450, 515), "green": (520, 595), "red": (630, 690), "nir": (760, 900), "swir": (1550, 1750)}


def numbered(position: int) -> str:
    return f"band{position}"


def is_numbered(name: str) -> bool:
    return bool(re.fullmatch(r"band\d+", name))


def slug_of(text: str) -> str:
    return re.sub(r"[\W_]+", "_", text.lower()).strip("_")


def words_of(path: str) -> list[str]:
    """Of the file's name. A Windows path takes either separator, so it serves on every system."""
    return slug_of(PureWindowsPath(path).stem).split("_")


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


def vendor_number(name: str) -> str | None:
    """One spelling for a band's number on its sensor: B02, B2 and SR_B2 are all b2."""
    match = re.fullmatch(r"(?:s[rt]_|toa_)?b0*(\d+a?)", name.lower())
    return f"b{match[1]}" if match else None


def is_quality(name: str) -> bool:
    """Whether a band's name says that it holds flags, and no measurements."""
    return bool(_QUALITY.fullmatch(name))


def quality_in_file_name(path: str) -> str | None:
    """The name of the quality layer that a file's name ends in."""
    words = [word for word in words_of(path) if not re.fullmatch(r"\d+m|clip", word)]
    return next((name for count in (2, 1) if is_quality(name := "_".join(words[-count:]))), None)


def name_from(description: str) -> str:
    slug = slug_of(description)
    roles = {ROLES[word] for word in slug.split("_") if word in ROLES and len(word) > 2}
    if slug in ROLES:
        return ROLES[slug]
    if len(roles) == 1 and not re.search(r"edge|deep|sharp|infra", slug):
        return roles.pop()
    # Long ones tend to hold file names, which would differ from scene to scene.
    return slug if re.fullmatch(r"(?!(band|layer)_?\d+$)[a-z]\w{0,23}", slug) else ""


def _from_descriptions(dataset: Any, count: int) -> Names:
    return [name_from(text or "") for text in dataset.descriptions[:count]]


def _from_wavelengths(dataset: Any, count: int) -> Names:
    try:
        lengths = [float(dataset.tags(index + 1)["wavelength"]) for index in range(count)]
    except (KeyError, ValueError):
        return None
    lengths = [length * 1000 if length < 20 else length for length in lengths]
    names = [next((role for role, (low, high) in _NANOMETRES.items() if low <= n <= high), "") for n in lengths]
    return names if any(names) else None


def _from_file_name(path: str, count: int) -> Names:
    if count == 1:
        found = band_in_file_name(path)
        return [found[1] if found else quality_in_file_name(path) or ""]
    return next((SPELLED[word] for word in words_of(path) if word in SPELLED), None)


def _from_colours(dataset: Any, count: int) -> Names:
    """Only if every band has one: writers mark the first three of any bands as red, green and blue."""
    words = [colour.name.lower() for colour in dataset.colorinterp[:count]]
    return [ROLES[word] for word in words] if all(word in ROLES for word in words) else None


def band_names(path: str, dataset: Any, count: int) -> list[str]:
    """Names of the first `count` bands; empty where nothing tells."""
    told = [_from_wavelengths(dataset, count), _from_descriptions(dataset, count), _from_file_name(path, count)]
    for names in filter(None, [*told, _from_colours(dataset, count)]):
        if len(names) == count and (known := [name for name in names if name]) and len(known) == len(set(known)):
            return names
    return [""] * count
