"""Kernels that import numba at their first call, so that reading a recipe stays quick."""

import threading
from collections.abc import Callable
from typing import Any

_lock = threading.Lock()


def compile_now(function: Callable[..., Any], **options: Any) -> Any:
    """Serial, without the GIL (Dask owns the threads), and cached where a folder is writable.

    No fastmath: it lets a loop's vector body and scalar tail round differently, which would tie a
    pixel's value to its place in the tile.
    """
    import numba

    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


class kernel:
    """Decorator. Kernels may call others of their own file only: numba's cache misses edits elsewhere."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._compiled: Any = None
        self.__doc__ = function.__doc__

    def __call__(self, *args: Any) -> Any:
        with _lock:
            if self._compiled is None:
                # numba finds helpers among the module's globals, so the whole file turns at once.
                module = self._function.__globals__
                for name, value in list(module.items()):
                    if isinstance(value, kernel) and value._function.__globals__ is module:
                        module[name] = value._compiled = compile_now(value._function)
        return self._compiled(*args)
