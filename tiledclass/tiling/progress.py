"""Progress with time remaining: bars on a terminal, plain lines in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tiledclass.errors import log

LINE_INTERVAL = 10  # seconds
_bars: Any = None


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, as the bars swap stderr for a stream that prints above them.
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        sys.stderr.write(f"{prefix}{record.getMessage()}\n")


@contextmanager
def showing_progress() -> Iterator[None]:
    """Send progress and warnings to stderr, as the command line does."""
    global _bars
    handler, level = _Lines(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        if sys.stderr.isatty():
            from rich import console, progress

            _bars = progress.Progress(
                progress.TextColumn("{task.description:<10}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeRemainingColumn(),
                console=console.Console(stderr=True, markup=False, highlight=False),
                transient=True,
                redirect_stdout=sys.stdout.isatty(),
            )
            _bars.start()
        yield
    finally:
        if _bars is not None:
            _bars.stop()
        _bars = None
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def counting(label: str | None, total: int) -> Iterator[Callable[[], None]]:
    """Gives the function to call after each step. Without a label nothing is shown."""
    bars = _bars if label else None
    task = bars.add_task(label, total=total) if bars else None
    start, done = time.monotonic(), 0
    due = start + LINE_INTERVAL / 5

    def step() -> None:
        nonlocal done, due
        done += 1
        if bars:
            bars.advance(task)
        elif label and done < total and (now := time.monotonic()) > due:
            due = now + LINE_INTERVAL
            log.info(f"{label}: {done}/{total}, about {duration((now - start) * (total - done) / done)} left")

    try:
        yield step
    finally:
        if bars:
            bars.remove_task(task)
