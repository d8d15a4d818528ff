"""The one way to tell users that something is wrong: two errors and a warning."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("tiledclass")
_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())


class InputError(ValueError):
    """The input is at fault. The message names the cause and the remedy. Exit status 2."""


class RunError(RuntimeError):
    """The input is sound but the run cannot go on, as with a full disk. Exit status 1."""


def warn(message: str) -> None:
    """Log a warning once, and keep it for the report of the run that this thread serves."""
    collectors = _collectors.get()
    if not any(message in collected for collected in collectors):
        log.warning(message)
    for collected in collectors:
        if message not in collected:
            collected.append(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    collected: list[str] = []
    token = _collectors.set((*_collectors.get(), collected))
    try:
        yield collected
    finally:
        _collectors.reset(token)


def collected_warnings() -> list[str]:
    """Those of the innermost `collect_warnings`, so far."""
    return list(_collectors.get()[-1])


def listing(items: Iterable[object], most: int = 12) -> str:
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggest(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, and lists the choices."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(word).lower()[:100], names, n=1)
    hint = f"Did you mean '{names[nearest[0]]}'? " if nearest else ""
    return f"{hint}Choose from: {listing(names.values(), 20)}."
