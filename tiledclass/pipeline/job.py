"""What the stages of one run share: the engine, the output folder, and the clock."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tiledclass.errors import RunError, log
from tiledclass.io.archive import Archive, recall_or_make
from tiledclass.io.files import content_digest, fingerprint
from tiledclass.io.folder import Folder
from tiledclass.io.scene import Scene
from tiledclass.io.store import Store
from tiledclass.tiling.clusters import start_engine
from tiledclass.tiling.engine import Engine
from tiledclass.tiling.progress import duration
from tiledclass.tiling.settings import Compute
from tiledclass.tiling.task import is_full_disk
from tiledclass.tiling.tiles import Box, Tiling


@dataclass(frozen=True, eq=False)
class Site:
    """A scene being worked on."""

    scene: Scene
    key: str  # fingerprint of its pixels
    work: Path
    tiling: Tiling


@dataclass
class Job:
    engine: Engine
    folder: Folder
    compute: Compute
    title: str = ""  # tells scenes apart in a batch's progress
    keeping: bool = True  # whether small results are recalled and remembered
    stages: dict[str, dict[str, Any]] = field(default_factory=dict)

    def label(self, stage: str) -> str:
        return f"{self.title}: {stage}" if self.title else stage

    @contextmanager
    def stage(self, name: str) -> Iterator[dict[str, Any]]:
        record = self.stages.setdefault(name, {"seconds": 0.0, "tiles_computed": 0, "tiles_reused": 0})
        start, before = time.perf_counter(), record["tiles_computed"] + record["tiles_reused"]
        yield record
        seconds = time.perf_counter() - start
        record["seconds"] = round(record["seconds"] + seconds, 3)
        reused = f", {record['tiles_reused']} tiles reused" if record["tiles_reused"] else ""
        tiles = record["tiles_computed"] + record["tiles_reused"]
        if not self.title and (seconds > 0.5 or tiles > before):
            log.info(f"{name}: done in {duration(seconds)}{reused}")

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """One task on a worker."""
        return self.engine.map(_call, function, [args])[0]

    def site(self, scene: Scene, tile: int, number: int = 0) -> Site:
        key = fingerprint(scene, self.call(content_digest, scene.files))
        return Site(scene, key, self.folder.work / f"scene{number}", scene.grid.tiling(tile))

    def kept(self, path: Path, key: str, make: Callable[[], Archive]) -> Archive:
        return recall_or_make(path if self.keeping else None, key, make)

    def store(self, site: Site, path: Path, names: Sequence[str], dtype: str, fill: float, key: str) -> Store:
        store = Store(path, path.stem, len(names), dtype, fill, key, site.tiling)
        return store.opened(site.scene.grid, names, flexible=self.compute.tile is None)

    def fill(self, stage: str, store: Store, function: Callable[[Any, Box], np.ndarray], shared: Any) -> Store:
        """Write `function(shared, tile)` to every tile of the store that is not finished."""
        self.finish(stage, _fill_tile, (store, function, shared), store.tiling)
        return store

    def finish(self, stage: str, function: Callable[[Any, Box], bool], shared: Any, tiling: Tiling) -> None:
        """Map a task that stores its own result, and says whether it had to compute it."""
        with self.stage(stage) as record:
            for computed in self.engine.each(function, shared, tiling, self.label(stage)):
                record["tiles_computed" if computed else "tiles_reused"] += 1


def _call(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    return function(*args)


def _fill_tile(shared: tuple[Store, Callable[[Any, Box], np.ndarray], Any], tile: Box) -> bool:
    store, function, own = shared
    if store.is_finished(tile):
        return False
    store.write(tile, function(own, tile))
    return True


@contextmanager
def working_in(
    folder: Folder, compute: Compute, inputs: Iterable[str], engine: Engine | None = None, title: str = ""
) -> Iterator[Job]:
    """Lock the folder, find workers unless an engine is given, and check that they see the files."""
    try:
        with ExitStack() as stack:
            proof = stack.enter_context(folder.locked())
            engine = engine or stack.enter_context(start_engine(compute, folder.scratch))
            yield Job(engine.seeing([*inputs, proof]), folder, compute, title)
    except OSError as error:
        if is_full_disk(error):
            raise RunError(
                f"The disk that holds {folder.path} is full. Free some space and run the same command again: "
                "finished tiles are kept."
            ) from None
        raise
