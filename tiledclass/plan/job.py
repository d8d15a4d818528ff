"""What the stages of one run share: the engine, the output folder, and the clock."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from tiledclass.errors import RunError, log
from tiledclass.io.decoded import Decoded
from tiledclass.io.files import content_digest, fingerprint
from tiledclass.io.gdal import Raster, close_idle, environment
from tiledclass.io.grid import Grid
from tiledclass.io.scenes.scene import Scene
from tiledclass.io.stores.archive import Archive, cached
from tiledclass.io.stores.folder import OutputFolder
from tiledclass.io.stores.outputs import CUBE, remove
from tiledclass.io.stores.tile_store import TileStore
from tiledclass.report.metrics import StageTime
from tiledclass.tiling.blas import one_blas_thread
from tiledclass.tiling.clusters import start_engine
from tiledclass.tiling.engine import Engine, Shared
from tiledclass.tiling.progress import duration
from tiledclass.tiling.settings import Compute
from tiledclass.tiling.task import is_full_disk
from tiledclass.tiling.tiles import Box, Tiling

LOCK_WAIT = 60  # seconds for a scene's folder: a task of a stopped batch or a retired worker ends at its next tile


@dataclass(frozen=True, eq=False)
class TiledScene:
    scene: Scene
    key: str  # fingerprint of its pixels
    work: Path
    tiling: Tiling


@dataclass(frozen=True)
class Job:
    engine: Engine
    folder: OutputFolder
    compute: Compute
    fresh: bool = False  # whether the stored features are computed again
    title: str = ""  # tells scenes apart in a batch's progress
    writes: bool = True  # `check` keeps nothing
    marker: Path | None = None  # a file that lasts as long as the job
    _log: list[tuple[str, StageTime]] = field(default_factory=list)

    def label(self, stage: str) -> str:
        return f"{self.title}: {stage}" if self.title else stage

    @contextmanager
    def stage(self, name: str) -> Iterator[list[bool]]:
        """Time a stage. It may list, for each tile, whether that had to be computed."""
        start, computed = time.perf_counter(), list[bool]()
        yield computed
        own = StageTime(time.perf_counter() - start, sum(computed), len(computed) - sum(computed))
        self._log.append((name, own))
        if not self.title and (own.seconds > 0.5 or computed):
            reused = f", {own.tiles_reused} tiles reused" if own.tiles_reused else ""
            log.info(f"{name}: done in {duration(own.seconds)}{reused}")

    def times(self) -> dict[str, StageTime]:
        totals: dict[str, StageTime] = {}
        for name, own in self._log:
            before = totals.get(name, StageTime())
            tiles = before.tiles_computed + own.tiles_computed, before.tiles_reused + own.tiles_reused
            totals[name] = StageTime(round(before.seconds + own.seconds, 3), *tiles)
        return totals

    def tiled(self, scene: Scene, tile: int, number: int = 0) -> TiledScene:
        key = fingerprint(scene, self.engine.map(_digest, None, [scene.files])[0], *self.pixel_digests(scene.rasters))
        scene = replace(scene, decoded=Decoded(self.folder.scratch / "decoded") if self.writes else None)
        return TiledScene(scene, key, self.folder.work / f"scene{number}", scene.grid.tiling(tile))

    def pixel_digests(self, rasters: Iterable[Raster]) -> list[str]:
        """Of the rasters whose files do not vouch for their pixels."""
        tasks = [(raster, block) for raster in rasters if raster.indirect for block in raster.indirect]
        return self.engine.map(_pixel_digest, None, tasks) if tasks else []

    def cached(self, path: Path, key: str, make: Callable[[], Archive]) -> Archive:
        return cached(path if self.writes else None, key, make)

    def store(
        self, tiled: TiledScene, path: Path, names: Sequence[str], dtype: str, fill: float, key: str, spacing: int = 1
    ) -> TileStore:
        """With a `spacing`, of one value for each square of that many pixels."""
        grid = tiled.scene.grid if spacing == 1 else Grid(*tiled.tiling.extent.squares(spacing).shape)
        store = TileStore(path, path.stem, len(names), dtype, fill, key, grid.tiling(-(-tiled.tiling.size // spacing)))
        kept = self.folder.kept / path.name if path.parent == self.folder.path else None
        return replace(store, kept=kept).opened(
            grid, names if path.name == CUBE else None, flexible=self.compute.tile is None
        )

    def fill(
        self, stage: str, store: TileStore, function: Callable[[Shared, Box], np.ndarray], shared: Shared
    ) -> TileStore:
        """Write `function(shared, tile)` to every tile of the store that is not finished."""
        self.finish(stage, _fill_tile, (store, function, shared), store.tiling)
        return store

    def finish(self, stage: str, function: Callable[[Shared, Box], bool], shared: Shared, tiling: Tiling) -> None:
        """Map a task that stores its own result, and says whether it had to compute it."""
        with self.stage(stage) as computed:
            computed.extend(self.engine.each(function, shared, tiling, self.label(stage)))


def _digest(_: None, files: Sequence[str]) -> str:
    return content_digest(files)


def _pixel_digest(_: None, task: tuple[Raster, Box]) -> str:
    return fingerprint(task[0].read(None, task[1]), task[0].read(None, task[1], masks=True))


def _fill_tile(shared: tuple[TileStore, Callable[[Shared, Box], np.ndarray], Shared], tile: Box) -> bool:
    store, function, own = shared
    if store.is_finished(tile):
        return False
    store.write(tile, function(own, tile))
    return True


@contextmanager
def working_in(
    folder: OutputFolder,
    compute: Compute,
    seen: Iterable[str],
    fresh: bool = False,
    engine: Engine | None = None,
    title: str = "",
) -> Iterator[Job]:
    """Lock the folder, find workers unless an engine is given, and check that they see the files."""
    try:
        with ExitStack() as stack:
            marker, files = stack.enter_context(folder.locked(LOCK_WAIT if title else 0)), set(seen)
            stack.callback(close_idle, lambda raster: any(name in files for name, *_ in raster.stamps))
            stack.enter_context(environment())
            stack.enter_context(one_blas_thread())
            if fresh:
                remove(folder.work)
            engine = engine or stack.enter_context(start_engine(compute, folder.scratch))
            yield Job(engine.seeing([*sorted(files), marker]), folder, compute, fresh, title, marker=marker)
    except OSError as error:
        if is_full_disk(error):
            raise RunError(
                f"The disk that holds {folder.path} is full. Free some space and run the same command again: "
                "finished tiles are kept."
            ) from None
        raise
