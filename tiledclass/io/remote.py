"""Scenes at an address, which GDAL reads by ranges with its usual credentials."""

import ctypes
import logging
import os
import re
from functools import cache
from typing import Any
from urllib.parse import parse_qsl

import rasterio._base

from tiledclass.errors import without_secrets

_HANDLERS = {"s3": "/vsis3/", "gs": "/vsigs/", "az": "/vsiaz/"}
_SIGNING = re.compile(
    r"(?i)x-(amz|goog)-.*|sig(nature)?|(access_?)?token|expires|policy|key-pair-id|(aws|google)access\w*"
)
_AZURE = re.compile(r"s(v|s|rt?|p|e|t|pr|ip|i|dd|es|k(oid|tid|t|e|s|v))")  # beside its sig
_OPTIONS = {
    "GDAL_HTTP_MAX_RETRY": "4",
    "GDAL_HTTP_RETRY_DELAY": "0.5",
    "GDAL_HTTP_CONNECTTIMEOUT": "30",
    "GDAL_HTTP_LOW_SPEED_TIME": "60",  # a transfer that has stalled is given up, and tried again
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # a bucket may hold millions of files
}


def is_remote(path: str) -> bool:
    return bool(re.match(r"(?i)(https?|s3|gs|az)://", path))


def gdal_name(address: str) -> str:
    scheme, _, rest = address.partition("://")
    return _HANDLERS[scheme.lower()] + rest if scheme.lower() in _HANDLERS else f"/vsicurl/{address}"


def options_for(address: str) -> dict[str, str]:
    """GDAL's settings, where the user has made none.

    Sidecars cost a dozen requests, and a signature holds for one file. So only formats that need them look for them.
    """
    alone = "?" in address or address.lower().endswith((".tif", ".tiff", ".jp2"))
    options = _OPTIONS | ({"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"} if alone else {})
    return {key: value for key, value in options.items() if key not in os.environ}


def identity(path: str) -> str:
    """The same for an address that was signed again. What remains of its query may be secret, so it is only hashed."""
    pairs = parse_qsl(path.partition("?")[2], keep_blank_values=True)
    query = [
        f"{k}={v}" for k, v in pairs if not _SIGNING.fullmatch(k) and not ("sig" in dict(pairs) and _AZURE.fullmatch(k))
    ]
    return "&".join([without_secrets(path), *query]) if is_remote(path) else path


@cache
def gdal_library() -> Any:
    """The C functions that rasterio does not offer; None where they cannot be reached, as on Windows."""
    try:
        library = ctypes.CDLL(rasterio._base.__file__)
        library.VSIGetFileMetadata.restype = ctypes.POINTER(ctypes.c_char_p)
    except (OSError, AttributeError):
        return None
    return library


def forget(address: str) -> None:
    """GDAL keeps what it has fetched, and failures too, for as long as the process lives."""
    if library := gdal_library():
        library.VSICurlPartialClearCache(gdal_name(address).partition("?")[0].encode())


def version_tag(address: str) -> str | None:
    """The server's ETag, or else its date and size. It is asked through GDAL, which has the credentials."""
    if not (library := gdal_library()):
        return None
    found, headers = library.VSIGetFileMetadata(gdal_name(address).encode(), b"HEADERS", None), dict[str, str]()
    for line in found or ():
        if line is None:
            break
        key, _, value = line.decode("latin-1").partition("=")
        headers[key.lower()] = value.strip()
    library.CSLDestroy(found)
    size = headers.get("content-range", headers.get("content-length", "")).rpartition("/")[2]
    return headers.get("etag") or (f"{headers['last-modified']} {size}" if "last-modified" in headers else None)


def _hide_secrets(record: logging.LogRecord) -> bool:
    record.msg, record.args = without_secrets(record.getMessage(), of_address=True), None
    return True


for _name in ("rasterio._env", "rasterio._err", "rasterio._base", "rasterio._io", "rasterio.env"):
    logging.getLogger(_name).addFilter(_hide_secrets)  # GDAL's own messages name the address
