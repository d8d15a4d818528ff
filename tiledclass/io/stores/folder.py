"""The output folder: whether a run may write to it, and one run at a time."""

import os
import shutil
import socket
import sys
import time
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from tiledclass.errors import InputError, warn
from tiledclass.io.files import PARTIAL, read_record, write_file
from tiledclass.io.stores.outputs import CUBE, WORK, Outputs, remove
from tiledclass.version import METRICS_FORMAT, STORE_FORMAT, refuse_newer


def _try_lock(file: IO[str]) -> bool:
    """Not by a library: those fall back on a marker file, which a dead run on another node would leave for ever."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


@dataclass(frozen=True)
class OutputFolder(Outputs):
    @property
    def scratch(self) -> Path:
        return self.path / WORK / "scratch"

    def check(self, names: Collection[str]) -> None:
        """Refuse before any work if writing these names would fail or do harm."""
        nearest = next(folder for folder in (self.path, *self.path.parents) if os.path.exists(folder))  # noqa: PTH110
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(
                f"Cannot write to the output folder {self.path}: {nearest} is not a writable folder. Choose another."
            )
        versions = {
            "metrics.json": METRICS_FORMAT,
            f"{CUBE}/.zattrs": STORE_FORMAT,
            "objects.zarr/.zattrs": STORE_FORMAT,
        }
        for name, known in versions.items():
            refuse_newer(read_record(self.path / name).get("format_version"), known, self.path / name.split("/")[0])
        for name in (*names, WORK):
            if self._is_input(name):
                raise InputError(
                    f"{self.path / name} is an input, and the run would overwrite it. Choose another output folder."
                )
            if name != WORK and not self.is_free(name):
                raise InputError(
                    f"{self.path / name} exists and was not written by tiledclass. "
                    "Move it, or choose another output folder."
                )

    def free_bytes(self) -> int:
        return shutil.disk_usage(next(folder for folder in (self.path, *self.path.parents) if folder.exists())).free

    def own(self, name: str) -> Path:
        """The path of an output that is written in place, recorded as ours first."""
        if name not in (record := self._record()).names:
            self.check([name])
            self._save(record, names=[*record.names, name])
        return self.path / name

    @contextmanager
    def locked(self, wait: float = 0) -> Iterator[Path]:
        """The system frees the lock when its process dies. Gives a new file that proves a worker sees the folder."""
        private = self.path / WORK
        try:
            private.mkdir(parents=True, exist_ok=True)
        except (NotADirectoryError, FileExistsError, PermissionError) as error:
            raise InputError(f"Cannot make the output folder {self.path}: {error.strerror}. Choose another.") from None
        lock, deadline = (private / "lock").open("a"), time.monotonic() + wait
        try:
            while not _try_lock(lock):
                if time.monotonic() >= deadline:
                    lock.close()
                    holder = "".join(own.read_text() for own in list(private.glob("run-*"))[:1]) or "unknown"
                    raise InputError(
                        f"Another run ({holder}) is writing to {self.path}. "
                        "Wait for it, or choose another output folder."
                    )
                time.sleep(0.2)
        except OSError:
            warn(f"The file system of {self.path} has no locks, so take care to start one run at a time there.")
        marker = private / f"run-{uuid.uuid4().hex}"
        try:
            self._finish_publishing()
            for leftover in [
                self.staging,
                *private.glob("run-*"),
                *private.glob("scratch"),
                *self.path.glob(f"{PARTIAL}*"),
                *private.rglob(f"{PARTIAL}*"),
            ]:
                remove(leftover)
            write_file(marker, f"process {os.getpid()} on {socket.gethostname()}", durable=False)
            yield marker
        finally:
            marker.unlink(missing_ok=True)
            shutil.rmtree(self.scratch, ignore_errors=True)
            lock.close()
