"""Kernels that import numba at their first call, so that reading a recipe stays quick."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from tiledclass.errors import log

_lock = threading.Lock()


@cache
def _explain_first_compile() -> None:
    """The wait would otherwise look like a slow stage."""
    from numba.core import event

    class Listener(event.Listener):
        told = False

        def on_start(self, compiling: Any) -> None:
            if not self.told and compiling.data["dispatcher"].py_func.__module__.startswith("tiledclass."):
                self.told = True
                log.info("compiling kernels for this CPU; they are kept where a folder is writable")

        def on_end(self, compiling: Any) -> None:
            pass

    event.register("numba:compile", Listener())


def compile_now(function: Callable[..., Any], **options: Any) -> Any:
    """Serial, without the GIL (Dask owns the threads), and cached where a folder is writable.

    No fastmath: it lets a loop's vector body and scalar tail round differently, which would tie a
    pixel's value to its place in the tile.
    """
    import numba

    _explain_first_compile()
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):
        return numba.njit(**options)(function)
    if kept := getattr(compiled, "_cache", None):
        kept.save_overload = _unless_unwritable(kept.save_overload)
    return compiled


def _unless_unwritable(save: Callable[..., None]) -> Callable[..., None]:
    """A full disk under the cache costs only a compilation at the next run."""

    def attempt(*args: Any) -> None:
        with suppress(OSError):
            save(*args)

    return attempt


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
