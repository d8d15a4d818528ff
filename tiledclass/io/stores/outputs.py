"""A folder's results, and replacing them with none of the user's files lost.

Outputs are written to a staging folder, and replace the earlier ones together once all are whole. A record keeps
each one's digest, so that a file which the user has changed since is moved aside instead.
"""

import hashlib
import os
import re
import shutil
import time
import uuid
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path

from pydantic import ValidationError

from tiledclass.errors import RunError, warn
from tiledclass.io.files import keep_aside, read_record, write_json
from tiledclass.io.stores.tile_store import changed_files
from tiledclass.spec import Spec

WORK = ".tiledclass"
CUBE = "features.zarr"
# What GIS programs and SQLite write beside a file. It describes that file, and would misdescribe its successor.
_COMPANIONS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux", ".vat.dbf", "-wal", "-shm", "-journal")
# And the file whose change outdates each.
_STYLES: dict[str, str | None] = {"classes.tif.aux.xml": "classes.tif"}
_STYLES |= {f"{name}.qml": None for name in ("classes", "confidence", "applicability", "probabilities", "segments")}


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _digest(path: Path) -> str:
    """Of a file or a folder. Anything else, such as a link, is nothing that we wrote."""
    if path.is_symlink() or not (path.is_file() or path.is_dir()):
        return "none"
    if path.is_dir():
        return hashlib.sha256(repr([(own.name, _digest(own)) for own in sorted(path.iterdir())]).encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class _Record(Spec):
    names: list[str] = []  # that are ours
    digests: dict[str, str] = {}  # release 1.0 kept none
    with_map: list[str] = []  # written by the run that wrote the map
    pending: dict[str, str] = {}  # the digests of a staged set that has begun to move in
    outdated: list[str] = []  # by that set


@dataclass(frozen=True)
class Outputs:
    path: Path
    inputs: Collection[str] = ()

    @property
    def work(self) -> Path:
        """Finished work that is no output. Deleting it loses only time."""
        return self.path / WORK / "work"

    @property
    def staging(self) -> Path:
        return self.path / WORK / "staging"

    @cached_property
    def kept(self) -> Path:
        """Where this run moves what it must not overwrite."""
        stamp = time.strftime("kept-%Y%m%d-%H%M%S")
        paths = (self.path / (f"{stamp}-{number}" if number > 1 else stamp) for number in count(1))
        return next(path for path in paths if not os.path.lexists(path))

    def _record(self) -> _Record:
        try:
            return _Record.model_validate(read_record(self.path / WORK / "owned.json"))
        except ValidationError:
            return _Record()

    def _save(self, record: _Record, **changes: object) -> None:
        write_json(self.path / WORK / "owned.json", record.plain() | changes)

    def is_free(self, name: str) -> bool:
        """Whether it is absent, or was ours at least when it was written."""
        return name in self._record().names or not os.path.lexists(self.path / name)

    def is_untouched(self, name: str) -> bool:
        """Whether it is there just as we wrote it."""
        record, path = self._record(), self.path / name
        if name not in record.names or not path.exists() or path.is_symlink():
            return False
        if name == CUBE:
            return not changed_files(path)
        log = Path(f"{path}-wal")  # a GeoPackage that is open in QGIS has its latest edits there
        known = (record.digests.get(name), record.pending.get(name))
        return _digest(path) in known and not (log.is_file() and log.stat().st_size)

    def _is_input(self, name: str) -> bool:
        own = (self.path / name).resolve()
        return any(path.is_relative_to(own) for path in self._resolved_inputs)

    @cached_property
    def _resolved_inputs(self) -> list[Path]:
        """With those in quotes, as in ZARR:"out/features.zarr":/features."""
        return [Path(own).resolve() for name in self.inputs for own in (name, *re.findall(r'"(.+?)"', name))]

    def stage(self, name: str) -> Path:
        """Where to write an output, for `publish` to move in."""
        self.staging.mkdir(parents=True, exist_ok=True)
        return self.staging / name

    def _staged(self, cube: bool) -> dict[str, Path]:
        """A cube waits among the finished work, where a stopped run finds it again."""
        paths = [*sorted(self.staging.glob("[!.]*")), *[self.work / CUBE] * cube]
        return {path.name: path for path in paths if path.exists()}

    def _plan(
        self, staged: Mapping[str, Path], outdated: Collection[str], with_map: bool
    ) -> tuple[list[str], dict[str, str | None]]:
        """The staged files that move in; and the files that make way, each with the reason to keep it, if any."""
        record = self._record()
        new = {name: _digest(path) for name, path in staged.items() if name != CUBE}
        moving = [name for name in staged if name == CUBE or new[name] != _digest(self.path / name)]
        moving += [name for name in staged if name not in moving and Path(f"{self.path / name}-wal").exists()]
        for name, described in _STYLES.items():  # an edited style stands until ours would differ
            if (
                name in moving
                and new[name] == record.digests.get(name)
                and described not in moving
                and (self.path / name).exists()
            ):
                moving.remove(name)
        gone = moving + [
            name for name in outdated if name in record.names and name not in staged and not self._is_input(name)
        ]
        gone += [name + ending for name in gone for ending in _COMPANIONS if name + ending not in (*staged, *gone)]
        gone += [name.replace(".tif", ".aux") for name in gone if name.endswith(".tif")]
        gone.sort(key=lambda name: name != CUBE)  # it takes longest to check, and the others may change meanwhile
        has_old_map = not with_map and (self.path / "classes.tif").exists()

        def reason(name: str) -> str | None:
            if name in record.names and name not in record.digests and name != CUBE and name not in record.pending:
                return "is from an earlier release, which did not record whether it was changed since"
            if not self.is_untouched(name) or self._is_input(name):
                return (
                    "was changed after tiledclass wrote it" if name in record.names else "would not fit the new results"
                )
            return "belongs with the earlier map" if has_old_map and name in record.with_map and name != CUBE else None

        return moving, {name: reason(name) for name in gone if os.path.lexists(self.path / name)}

    def _tell(self, name: str, reason: str) -> None:
        warn(f"{self.path / name} {reason}, so it is kept as {self.kept / name}.")

    def announce(self, outdated: Collection[str], with_map: bool, further: Collection[str]) -> None:
        """Warn of what `publish` will move aside, in time for the `further` files, which report warnings."""
        unwritten = {name: self.staging / name for name in further}
        for name, reason in self._plan(self._staged(False) | unwritten, set(outdated) - {CUBE}, with_map)[1].items():
            if reason:
                self._tell(name, reason)

    def publish(self, outdated: Collection[str] = (), with_map: bool = True, cube: bool = False) -> None:
        """Move all staged files in, and remove the `outdated` ones. If it is cut short, the next run ends it."""
        record, staged = self._record(), self._staged(cube)
        pending = {name: "" if name == CUBE else _digest(path) for name, path in staged.items()}
        plan = self._plan(staged, outdated, with_map)
        for path in (self.path / name for name in plan[1]):
            try:
                path.rename(path)  # fails on Windows while a program has it open
            except PermissionError:
                raise RunError(f"{path} cannot be replaced. Close it, and run the same command again.") from None
        # An input stays, and from now on is the user's to keep.
        digests = record.digests | {name: "" for name in outdated if name in record.names and self._is_input(name)}
        along = [*pending, *record.with_map] if with_map else [name for name in record.with_map if name not in plan[0]]
        changes = {"names": sorted({*record.names, *pending}), "digests": digests, "with_map": sorted(set(along))}
        self._save(record, **changes, pending=pending, outdated=list(outdated))
        try:
            self._move(staged, *plan)
        except KeyboardInterrupt:
            self._finish_publishing()
            raise

    def _finish_publishing(self) -> None:
        if (record := self._record()).pending:
            staged = self._staged(CUBE in record.pending)
            self._move(staged, *self._plan(staged, record.outdated, True))

    def _move(self, staged: Mapping[str, Path], moving: Sequence[str], gone: Mapping[str, str | None]) -> None:
        """Nothing but renames, so that the folder is in between for an instant only."""
        discarded = self.stage(f".discarded-{uuid.uuid4().hex}")
        discarded.mkdir()
        for name, reason in gone.items():
            if reason:
                self._tell(name, reason)
                self.kept.mkdir(exist_ok=True)
        for name, reason in gone.items():
            if reason or name not in moving or (self.path / name).is_dir():
                keep_aside(self.path / name, (self.kept if reason else discarded) / name)
        for name in moving:
            staged[name].replace(self.path / name)
        record = self._record()
        names = [name for name in record.names if os.path.lexists(self.path / name)]
        digests = {name: own for name, own in (record.digests | record.pending).items() if name in names}
        self._save(record, names=names, digests=digests, pending={}, outdated=[])
        remove(self.staging)
