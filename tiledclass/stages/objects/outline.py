"""Objects as polygons, and the files that only an object map has."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from tiledclass.io.stores.geotiff import BandFormat, write_cog
from tiledclass.io.stores.styles import object_style, polygon_style
from tiledclass.io.stores.tile_arrays import TileArrays
from tiledclass.io.stores.tile_store import TileStore
from tiledclass.plan.job import Job
from tiledclass.stages.objects.describe import object_blocks
from tiledclass.stages.objects.merge import Segments
from tiledclass.stages.write import Arrays, ClassMap, Writer, percent
from tiledclass.tiling.tiles import Box


@dataclass(frozen=True, eq=False)
class ObjectMap(ClassMap):
    segments: Segments
    votes: np.ndarray  # each object's class and confidence

    def objects(self, box: Box) -> np.ndarray:
        return self.segments.store.read(box)[0]

    def styles(self) -> dict[str, Element]:
        return super().styles() | {"segments.qml": object_style(len(self.segments.sizes))}

    def sieved(self, job: Job, store: TileStore) -> "ObjectMap":
        votes = self.votes.copy()
        for objects, decided in job.engine.each(_of_objects, (self.segments.store, store), store.tiling):
            votes[:2, objects - 1] = decided
        return replace(self, store=store, votes=votes)

    def writers(self, job: Job) -> dict[str, Writer]:
        store = self.segments.store
        outlines = TileArrays(self.tiled.work / "outlines", store.key)
        job.finish("outline", _trace, (store, outlines), object_blocks(self.tiled))
        return super().writers(job) | {
            "objects.gpkg": partial(self._write_objects, outlines),
            "segments.tif": self._write_segments,
        }

    def _write_segments(self, path: Path) -> Arrays:
        write_cog(
            path,
            self.tiled.scene.grid,
            self.objects,
            BandFormat("object", "uint32", 0),
            self.segments.store.tiling.size,
        )
        return {}

    def _write_objects(self, outlines: TileArrays, path: Path) -> Arrays:
        from tiledclass.io.stores.geopackage import Layer, polygon_batches, write_layers
        from tiledclass.objects.outlines import whole_outlines

        grid, sizes = self.tiled.scene.grid, self.segments.sizes
        fields = {
            "class": np.array([entry.code for entry in self.legend], np.int32)[self.votes[0]],
            "name": np.array([entry.name for entry in self.legend], object)[self.votes[0]],
            "confidence": percent(self.votes[1]).astype(np.int32),
            "pixels": sizes,
            "area": sizes * (grid.pixel_area() or np.nan),
        }
        # As released, a scene without georeferencing has its objects in plain columns and rows.
        batches = polygon_batches(
            grid, whole_outlines(sizes, map(outlines.get, object_blocks(self.tiled))), fields, False
        )
        write_layers(path, grid.world_crs, [Layer("objects", "Polygon", batches, polygon_style(self.legend, True))])
        return {}


def _of_objects(stores: tuple[TileStore, TileStore], tile: Box) -> tuple[np.ndarray, np.ndarray]:
    objects, first = np.unique(stores[0].read(tile)[0], return_index=True)
    return objects[objects > 0], stores[1].read(tile).reshape(2, -1)[:, first[objects > 0]]


def _trace(shared: tuple[TileStore, TileArrays], block: Box) -> bool:
    from tiledclass.objects.outlines import trace_block

    segments, outlines = shared
    if outlines.has(block):
        return False
    outlines.put(block, trace_block(segments.read(block)[0], block))
    return True
