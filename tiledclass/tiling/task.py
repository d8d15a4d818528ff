"""The wrapper in which every task runs on a worker."""

import errno
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from tiledclass.errors import InputError, RunError
from tiledclass.tiling.blas import one_blas_thread
from tiledclass.version import __version__


class Opaque:
    """Keeps Dask from searching a value for keys and futures."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def itself(self) -> "Opaque":
        return self


@dataclass(frozen=True)
class Requirements:
    """What a worker must have in common with the client: the version, and files with their sizes."""

    version: str = __version__
    files: tuple[tuple[str, int], ...] = ()


@lru_cache(maxsize=128)
def verify(expected: Requirements) -> None:
    where = f"A worker on {socket.gethostname()}"
    if expected.version != __version__:
        raise InputError(f"{where} has tiledclass {__version__}, not {expected.version}. Install the same on all.")
    for name, size in expected.files:
        if not Path(name).is_file() or Path(name).stat().st_size != size:
            raise InputError(
                f"{where} does not see {name} as this machine does. "
                "Keep the inputs and the output folder on a shared file system, at the same paths."
            )


def perform(items: Opaque, function: Callable[[Any, Any], Any], shared: Opaque, expected: Requirements) -> Opaque:
    """The results, and the seconds that each took.

    A foreseen error is the last of the results, which keeps Dask's tracebacks out of the logs.
    """
    results, start = [], time.perf_counter()
    try:
        verify(expected)
        with one_blas_thread():
            for item in items.value:
                results.append(function(shared.value, item))
    except (InputError, RunError, OSError, MemoryError) as error:
        results.append(error)
    return Opaque((results, (time.perf_counter() - start) / len(results)))


def is_full_disk(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
