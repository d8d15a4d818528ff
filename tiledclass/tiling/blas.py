"""Dask owns the threads. BLAS gets one, also because its sums depend on how many it has."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_users = 0
_thread = threading.local()
_first: Any = None  # the limiter that knows the numbers from before


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own, which is found only once loaded
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _in_control() -> Iterator[None]:
    """From threadpoolctl 3.8, the thread that last set OpenBLAS's limit is the only one whose calls take effect."""

    def release() -> None:
        for library in _libraries().lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)

    with _lock:
        release()
        try:
            yield
        finally:
            release()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Each user sets the limit, as some libraries keep one for each thread. The last one out lifts it."""
    global _users, _first
    if getattr(_thread, "limited", False):  # the tiles of a whole-scene task need not queue for the lock
        yield
        return
    with _in_control():
        limiter = _libraries().limit(limits=1)
        _first, _users = _first if _users else limiter, _users + 1
    _thread.limited = True
    try:
        yield
    finally:
        _thread.limited = False
        with _in_control():
            _users -= 1
            if not _users:
                _first.restore_original_limits()
