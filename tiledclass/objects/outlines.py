"""Objects as polygons in pixel coordinates, traced block by block."""

from collections.abc import Iterable, Iterator

import numpy as np
import shapely
from affine import Affine
from rasterio.features import shapes

from tiledclass.objects.descriptors import on_seams
from tiledclass.tiling.tiles import Box

Traced = dict[str, np.ndarray]


def trace_block(segments: np.ndarray, block: Box) -> Traced:
    """Polygons as flat arrays, which store without pickle."""
    ids: list[int] = []
    points: list[tuple[float, float]] = []
    rings, polygons = [0], [0]
    for outline, item in shapes(segments, segments > 0, transform=Affine.translation(block.left, block.top)):
        ids.append(int(item))
        for ring in outline["coordinates"]:
            points += ring
            rings.append(len(points))
        polygons.append(len(rings) - 1)
    arrays = {"ids": ids, "points": np.reshape(points, (-1, 2)), "rings": rings, "polygons": polygons}
    return {name: np.asarray(array, np.int32) for name, array in arrays.items()} | {
        "cut": np.isin(ids, on_seams(segments))
    }


def whole_outlines(sizes: np.ndarray, blocks: Iterable[Traced]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(ids, valid polygons) of the objects that each block completes."""
    missing = np.r_[0, sizes]
    parts: dict[int, list[shapely.Geometry]] = {}
    for block in blocks:
        if not len(block["ids"]):
            continue
        offsets = (block["rings"], block["polygons"])
        polygons = shapely.from_ragged_array(shapely.GeometryType.POLYGON, block["points"].astype(float), offsets)
        # Where an object meets itself at a corner, GDAL may give one ring that touches itself.
        broken = ~shapely.is_valid(polygons)
        polygons[broken] = shapely.make_valid(polygons[broken], method="structure")
        ids, cut = block["ids"], block["cut"]
        np.subtract.at(missing, ids[cut], np.rint(shapely.area(polygons[cut])).astype(np.int64))
        for item, polygon in zip(ids[cut].tolist(), polygons[cut], strict=True):
            parts.setdefault(item, []).append(polygon)
        whole = np.unique(ids[cut][missing[ids[cut]] == 0])
        joined = np.array([shapely.union_all(parts.pop(item)) for item in whole.tolist()], object)
        yield np.r_[ids[~cut], whole], np.r_[polygons[~cut], joined]
