"""The final rasters and polygons. One that is already there, whole and from the same work, is left alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tiledclass.io.archive import recall, remember
from tiledclass.io.files import content_digest, fingerprint
from tiledclass.io.folder import WORK, remove
from tiledclass.io.geotiff import dress_classes, write_category_names, write_cog, write_qgis_style
from tiledclass.io.grid import Grid
from tiledclass.io.legend import MapClass, map_type
from tiledclass.io.shelf import Shelf
from tiledclass.io.store import Store
from tiledclass.learn.smoothing import CERTAIN, INVALID
from tiledclass.pipeline.job import Job, Site
from tiledclass.pipeline.objects import object_blocks
from tiledclass.pipeline.segmenting import Segments
from tiledclass.pipeline.survey import preview_stride
from tiledclass.tiling.tiles import Box

MAP_FILES = ("classes.tif", "classes.tif.aux.xml", "confidence.tif", "metrics.json", "report.html")
OBJECT_FILES = ("segments.tif", "objects.gpkg", "objects.zarr")
NO_CONFIDENCE = 255
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Written:
    areas: np.ndarray  # pixels of each class
    classes: np.ndarray  # previews
    confidence: np.ndarray


def output_names(objects: bool, cube: bool) -> list[str]:
    """What mapping a scene must be free to write. A `classes.qml` of the user's is left alone instead."""
    return [*MAP_FILES, *OBJECT_FILES * objects, *["features.zarr"] * cube]


def write_map(
    job: Job, site: Site, store: Store, legend: Sequence[MapClass], segments: Segments | None, votes: np.ndarray | None
) -> Written:
    grid, stride = site.scene.grid, preview_stride(site.scene)
    writers: dict[str, Callable[[Path], Arrays]] = {
        "classes.tif": partial(_write_classes, grid, store, legend, stride),
        "confidence.tif": partial(_write_confidence, grid, store, stride),
    }
    if segments:
        shelf = Shelf(site.work / "outlines", segments.store.key)
        job.finish("outline", _trace, (segments.store, shelf), object_blocks(site))
        writers["objects.gpkg"] = partial(_write_objects, site, shelf, segments.sizes, legend, votes)  # type: ignore[arg-type]
        writers["segments.tif"] = partial(_write_segments, grid, segments.store)
    with job.stage("write"):
        tasks = [(job.folder.claim(name), writer) for name, writer in writers.items()]
        found = job.engine.map(_write, fingerprint(store.key, legend), tasks, job.label("write"))
        write_category_names(job.folder.claim("classes.tif.aux.xml"), legend)
        if job.folder.is_free("classes.qml"):
            write_qgis_style(job.folder.claim("classes.qml"), legend)
    return Written(found[0]["areas"], found[0]["preview"], found[1]["preview"])


def _write(key: str, task: tuple[Path, Callable[[Path], Arrays]]) -> Arrays:
    path, writer = task
    receipt = path.parent / WORK / "work" / f"{path.name}.npz"
    if path.is_file() and (found := recall(receipt, fingerprint(key, content_digest([path])))):
        return found[1]
    arrays = writer(path)
    remove(Path(f"{path}.aux.xml"))  # statistics that a GIS kept of the file before
    remember(receipt, fingerprint(key, content_digest([path])), {}, arrays)
    return arrays


def _previewing(grid: Grid, stride: int, dtype: type) -> tuple[np.ndarray, Callable[[Box, np.ndarray], np.ndarray]]:
    preview: np.ndarray = np.empty(grid.extent.thinned(stride).shape, dtype)

    def keep(block: Box, values: np.ndarray) -> np.ndarray:
        preview[block.thinned(stride).within(grid.extent)] = values[block.lattice(stride)]
        return values

    return preview, keep


def _write_classes(grid: Grid, store: Store, legend: Sequence[MapClass], stride: int, path: Path) -> Arrays:
    dtype, nodata = map_type(legend)
    codes, counts = (np.array([*(entry.code for entry in legend), nodata], dtype), np.zeros(len(legend) + 1, np.int64))
    preview, keep = _previewing(grid, stride, np.int16)

    def read(block: Box) -> np.ndarray:
        index = keep(block, store.read(block)[0])
        counts[:] += np.bincount(index.ravel() + 1, minlength=len(counts))
        return codes[index]

    # Overviews by mode: the default, cubic, would invent classes.
    write_cog(path, grid, read, dtype, nodata, partial(dress_classes, legend=legend), "mode", store.tiling.size)
    return {"areas": counts[1:], "preview": preview}


def percent(confidence: np.ndarray) -> np.ndarray:
    return np.where(confidence == INVALID, NO_CONFIDENCE, (confidence + CERTAIN // 200) // (CERTAIN // 100)).astype(
        np.uint8
    )


def _write_confidence(grid: Grid, store: Store, stride: int, path: Path) -> Arrays:
    def dress(dataset: Any) -> None:
        dataset.set_band_description(1, "confidence")
        dataset.set_band_unit(1, "percent")

    preview, keep = _previewing(grid, stride, np.uint8)
    write_cog(
        path,
        grid,
        lambda box: keep(box, percent(store.read(box)[1])),
        "uint8",
        NO_CONFIDENCE,
        dress,
        "nearest",
        store.tiling.size,
    )
    return {"preview": preview}


def _write_segments(grid: Grid, store: Store, path: Path) -> Arrays:
    write_cog(
        path,
        grid,
        lambda box: store.read(box)[0],
        "uint32",
        0,
        lambda out: out.set_band_description(1, "object"),
        "nearest",
        store.tiling.size,
    )
    return {}


def _trace(shared: tuple[Store, Shelf], block: Box) -> bool:
    from tiledclass.objects.outlines import trace_block

    segments, shelf = shared
    if shelf.has(block):
        return False
    shelf.put(block, trace_block(segments.read(block)[0], block))
    return True


def _write_objects(
    site: Site, shelf: Shelf, sizes: np.ndarray, legend: Sequence[MapClass], votes: np.ndarray, path: Path
) -> Arrays:
    from tiledclass.io.polygons import write_objects
    from tiledclass.objects.outlines import whole_outlines

    grid = site.scene.grid
    fields = {
        "class": np.array([entry.code for entry in legend], np.int32)[votes[0]],
        "name": np.array([entry.name for entry in legend], object)[votes[0]],
        "confidence": percent(votes[1]).astype(np.int32),
        "pixels": sizes,
        "area": sizes * (grid.pixel_area() or np.nan),
    }
    write_objects(path, grid, whole_outlines(sizes, map(shelf.get, object_blocks(site))), fields)
    return {}
