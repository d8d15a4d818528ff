"""The one way to tell users that something is wrong: two errors and a warning."""

import difflib
import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("tiledclass")
_PASSWORD = re.compile(r"(?<=://)(?:[^/\s]*|[^/\s:]*:\D[^\s@]*)@")
_QUERY = re.compile(r"(?<=\S)\?\S*[^\s.,:;)'\"]")
_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())


def without_secrets(text: str, of_address: bool = False) -> str:
    """With passwords and queries taken out of a text that has an address, since a signed query is a credential.

    GDAL may name such a file by its last part alone, so a query goes wherever it stands.
    """
    return _QUERY.sub("", _PASSWORD.sub("", text)) if of_address or "://" in text else text


class _Told(Exception):
    def __init__(self, message: str = "") -> None:
        super().__init__(without_secrets(message))


class InputError(_Told, ValueError):
    """The input is at fault. The message names the cause and the remedy. Exit status 2."""


class RunError(_Told, RuntimeError):
    """The input is sound but the run cannot go on, as with a full disk. Exit status 1."""


def warn(message: str) -> None:
    """Log a warning once, and keep it for the report of the run that this thread serves."""
    collectors, message = _collectors.get(), without_secrets(message)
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
    names = [without_secrets(str(item)) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggest(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, and lists the choices."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(word).lower()[:100], names, n=1)
    hint = f"Did you mean '{names[nearest[0]]}'? " if nearest else ""
    return f"{hint}Choose from: {listing(names.values(), 20)}."
