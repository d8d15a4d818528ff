"""The output folder: one run at a time, and none of the user's files overwritten."""

import os
import shutil
import socket
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tiledclass.errors import InputError, warn
from tiledclass.io.files import PARTIAL, read_record, write_file, write_json
from tiledclass.version import METRICS_FORMAT, STORE_FORMAT, refuse_newer

WORK = ".tiledclass"


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@dataclass(frozen=True)
class OutputFolder:
    path: Path

    @property
    def work(self) -> Path:
        """Finished work that is no output. Deleting it loses only time."""
        return self.path / WORK / "work"

    def _owned(self) -> list[str]:
        return list(read_record(self.path / WORK / "owned.json").get("names", []))

    def is_free(self, name: str) -> bool:
        """Whether writing it would harm nothing of the user's."""
        return name in self._owned() or not os.path.lexists(self.path / name)

    def check(self, names: Collection[str], inputs: Collection[str]) -> None:
        """Refuse before any work if writing these names would fail or do harm."""
        nearest = next(folder for folder in (self.path, *self.path.parents) if os.path.exists(folder))  # noqa: PTH110
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(
                f"Cannot write to the output folder {self.path}: {nearest} is not a writable folder. Choose another."
            )
        versions = {
            "metrics.json": METRICS_FORMAT,
            "features.zarr/.zattrs": STORE_FORMAT,
            "objects.zarr/.zattrs": STORE_FORMAT,
        }
        for name, known in versions.items():
            refuse_newer(read_record(self.path / name).get("format_version"), known, self.path / name.split("/")[0])
        read = {Path(name).resolve() for name in inputs}
        for name in names:
            if (self.path / name).resolve() in read:
                raise InputError(
                    f"{self.path / name} is an input, and the run would overwrite it. Choose another output folder."
                )
            if not self.is_free(name):
                raise InputError(
                    f"{self.path / name} exists and was not written by tiledclass. Move it, "
                    "or choose another output folder."
                )

    def free_bytes(self) -> int:
        return shutil.disk_usage(next(folder for folder in (self.path, *self.path.parents) if folder.exists())).free

    def claim(self, name: str) -> Path:
        """The path of an output, recorded as ours before it is written."""
        if name not in (owned := self._owned()):
            self.check([name], [])
            write_json(self.path / WORK / "owned.json", {"names": [*owned, name]})
        return self.path / name

    def discard(self, names: Collection[str]) -> None:
        """Remove those of these outputs that are ours."""
        if gone := [name for name in self._owned() if name in names]:
            for name in gone:
                remove(self.path / name)
            write_json(self.path / WORK / "owned.json", {"names": [n for n in self._owned() if n not in gone]})

    @contextmanager
    def locked(self) -> Iterator[Path]:
        """The system frees the lock when its process dies. Gives a new file that proves a worker sees the folder."""
        from filelock import FileLock, Timeout

        private = self.path / WORK
        try:
            private.mkdir(parents=True, exist_ok=True)
        except (NotADirectoryError, FileExistsError, PermissionError) as error:
            raise InputError(f"Cannot make the output folder {self.path}: {error.strerror}. Choose another.") from None
        lock = FileLock(private / "lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            holder = listed[0].read_text() if (listed := list(private.glob("run-*"))) else "unknown"
            raise InputError(
                f"Another run ({holder}) is writing to {self.path}. Wait for it, or choose another output folder."
            ) from None
        except NotImplementedError:
            warn(f"The file system of {self.path} has no locks, so take care to start one run at a time there.")
        marker = private / f"run-{uuid.uuid4().hex}"
        try:
            for leftover in [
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
            lock.release()

    @property
    def scratch(self) -> Path:
        return self.path / WORK / "scratch"
