"""The files in a folder, a zip or a tar, all alike."""

import os
import re
import tarfile
import zipfile
import zlib
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree

from tiledclass.errors import InputError
from tiledclass.io.gdal import member_of

ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz")
MOST_BYTES = 2**26  # of a metadata file
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, OSError)


def name_of(path: str) -> str:
    """A Windows path takes either separator, so it serves on every system."""
    return PureWindowsPath(path).name


def folder_of(path: str) -> str:
    return path[: -len(name_of(path)) - 1]


def named(entries: list[str], pattern: str) -> list[str]:
    """Those whose file name has a match, in any case."""
    return [entry for entry in entries if re.search(pattern, name_of(entry), re.IGNORECASE)]


def entries_of(place: str, depth: int = 4) -> list[str]:
    """As GDAL names them."""
    if (path := Path(place)).is_dir():
        patterns = ["*/" * level + "*" for level in range(depth)]
        patterns += ["*/" * level + f"IMG_DATA/{rest}" for level in (2, 3) for rest in ("*", "*/*")] * (
            depth > 1
        )  # Sentinel-2 lies deeper
        names = {str(entry) for pattern in patterns for entry in path.glob(pattern) if entry.is_file()}
        # The output folder may lie among the inputs.
        outputs = tuple(f"{work.parent}{os.sep}" for work in path.glob("*/.tiledclass") if depth > 1)
        return sorted(n for n in names if not n.startswith(outputs) and f"{os.sep}." not in n[len(str(path)) :])
    return list(_members(place, path.stat().st_mtime_ns))


@lru_cache(maxsize=16)
def _members(archive: str, _date: int) -> dict[str, bytes | None]:
    """With the content of a tar's metadata files, since each would take another pass through a compressed one."""
    try:
        if archive.lower().endswith(".zip"):
            with zipfile.ZipFile(archive) as zipped:
                found: dict[str, bytes | None] = {f"/vsizip/{archive}/{name}": None for name in zipped.namelist()}
        else:
            found = {}
            with tarfile.open(archive) as tar:
                for member in tar:
                    wanted = member.size < MOST_BYTES and re.search(r"\.(txt|xml|dim|imd|json)$", member.name, re.I)
                    file = tar.extractfile(member) if wanted and member.isfile() else None
                    found[f"/vsitar/{archive}/{member.name.removeprefix('./')}"] = file.read() if file else None
    except _DAMAGE as error:
        raise InputError(f"Cannot open {archive}: {error}. The archive may be truncated; fetch it again.") from None
    return {name: found[name] for name in sorted(found) if "__MACOSX" not in name and name_of(name)[:2] != "._"}


def beside(path: str, pattern: str, up: int = 0) -> list[str]:
    """The files with such a name in the folder of `path`, or in the folder that is `up` levels above it."""
    folder = folder_of(path)
    for _ in range(up):
        folder = folder_of(folder)
    if inside := member_of(path):
        return [entry for entry in named(entries_of(inside[0]), pattern) if folder_of(entry) == folder]
    try:
        return named(sorted(map(str, Path(folder).iterdir())), pattern) if folder else []
    except OSError:
        return []


def content_of(path: str) -> bytes:
    """Of a metadata file; empty if it cannot be read."""
    try:
        if not (inside := member_of(path)):
            with Path(path).open("rb") as file:
                return file.read(MOST_BYTES)
        if path.startswith("/vsitar/"):
            return _members(inside[0], Path(inside[0]).stat().st_mtime_ns).get(path) or b""
        with zipfile.ZipFile(inside[0]) as archive, archive.open(inside[1]) as member:
            return member.read(MOST_BYTES)
    except (*_DAMAGE, KeyError):
        return b""


def text_of(paths: list[str]) -> str:
    """Of the first, if there is any."""
    return content_of(paths[0]).decode("latin-1") if paths else ""


def xml_of(paths: list[str]) -> ElementTree.Element:
    """Likewise, with the namespaces taken off its tags. It is empty if the file is no XML."""
    try:
        root = ElementTree.fromstring(content_of(paths[0]) if paths else b"<none/>")
    except (ElementTree.ParseError, ValueError, LookupError):
        return ElementTree.Element("none")
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root
