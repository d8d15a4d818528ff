"""The final rasters and polygons. One that is already there, whole and from the same work, is left alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np

from tiledclass.io.files import content_digest, fingerprint
from tiledclass.io.grid import Grid
from tiledclass.io.labels.legend import MapClass, map_type
from tiledclass.io.stores.archive import recall, remember
from tiledclass.io.stores.folder import remove
from tiledclass.io.stores.geotiff import BandFormat, write_category_names, write_cog, write_qgis_style
from tiledclass.io.stores.tile_store import TileStore
from tiledclass.maps.smoothing import CERTAIN, INVALID
from tiledclass.plan.job import Job, TiledScene
from tiledclass.plan.plan import OBJECT_FILES
from tiledclass.stages.survey import preview_stride
from tiledclass.tiling.tiles import Box

NO_CONFIDENCE = 255
Arrays = dict[str, np.ndarray]
Writer = Callable[[Path], Arrays]


@dataclass(frozen=True, eq=False)
class ClassMap:
    """A finished map, not yet written."""

    tiled: TiledScene
    legend: list[MapClass]
    store: TileStore  # each pixel's index in the legend, and its confidence
    outdates: ClassVar[Sequence[str]] = OBJECT_FILES  # of an earlier run

    def classes(self, box: Box) -> np.ndarray:
        return self.store.read(box)[0]

    def objects(self, box: Box) -> np.ndarray:
        return np.zeros(box.shape, np.int32)

    def writers(self, job: Job) -> dict[str, Writer]:
        grid, stride = self.tiled.scene.grid, preview_stride(self.tiled.scene)
        return {
            "classes.tif": partial(_write_classes, grid, self.store, self.legend, stride),
            "confidence.tif": partial(_write_confidence, grid, self.store, stride),
        }


@dataclass(frozen=True)
class WrittenMap:
    map: ClassMap
    areas: np.ndarray  # pixels of each class
    classes: np.ndarray  # previews
    confidence: np.ndarray


def write(job: Job, classes: ClassMap) -> WrittenMap:
    writers, folder = classes.writers(job), job.folder
    with job.stage("write"):
        tasks = [(folder.claim(name), folder.work / f"{name}.npz", own) for name, own in writers.items()]
        found = job.engine.map(_write, fingerprint(classes.store.key, classes.legend), tasks, job.label("write"))
        write_category_names(folder.claim("classes.tif.aux.xml"), classes.legend)
        if folder.is_free("classes.qml"):
            write_qgis_style(folder.claim("classes.qml"), classes.legend)
    folder.discard(classes.outdates)
    return WrittenMap(classes, found[0]["areas"], found[0]["preview"], found[1]["preview"])


def _write(key: str, task: tuple[Path, Path, Writer]) -> Arrays:
    path, record, writer = task
    if path.is_file() and (found := recall(record, fingerprint(key, content_digest([path])))):
        return found[1]
    arrays = writer(path)
    remove(Path(f"{path}.aux.xml"))  # statistics that a GIS kept of the file before
    remember(record, fingerprint(key, content_digest([path])), {}, arrays)
    return arrays


def _previewing(grid: Grid, stride: int, dtype: type) -> tuple[np.ndarray, Callable[[Box, np.ndarray], np.ndarray]]:
    preview: np.ndarray = np.empty(grid.extent.thinned(stride).shape, dtype)

    def keep(block: Box, values: np.ndarray) -> np.ndarray:
        preview[block.thinned(stride).within(grid.extent)] = values[block.lattice(stride)]
        return values

    return preview, keep


def _write_classes(grid: Grid, store: TileStore, legend: Sequence[MapClass], stride: int, path: Path) -> Arrays:
    dtype, nodata = map_type(legend)
    codes, counts = (np.array([*(entry.code for entry in legend), nodata], dtype), np.zeros(len(legend) + 1, np.int64))
    preview, keep = _previewing(grid, stride, np.int16)

    def read(block: Box) -> np.ndarray:
        index = keep(block, store.read(block)[0])
        counts[:] += np.bincount(index.ravel() + 1, minlength=len(counts))
        return codes[index]

    write_cog(path, grid, read, BandFormat("class", dtype, nodata, legend=legend), store.tiling.size)
    return {"areas": counts[1:], "preview": preview}


def percent(confidence: np.ndarray) -> np.ndarray:
    rounded = (confidence + CERTAIN // 200) // (CERTAIN // 100)
    return np.where(confidence == INVALID, NO_CONFIDENCE, rounded).astype(np.uint8)


def _write_confidence(grid: Grid, store: TileStore, stride: int, path: Path) -> Arrays:
    preview, keep = _previewing(grid, stride, np.uint8)
    band = BandFormat("confidence", "uint8", NO_CONFIDENCE, "percent")
    write_cog(path, grid, lambda box: keep(box, percent(store.read(box)[1])), band, store.tiling.size)
    return {"preview": preview}
