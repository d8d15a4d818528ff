"""Writing objects to a GeoPackage."""

import shutil
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import shapely

from tiledclass.errors import RunError
from tiledclass.io.files import replacing
from tiledclass.io.grid import Grid
from tiledclass.io.labels.formats.vectors import looks_like_uri
from tiledclass.io.stores.geotiff import gdal_writing

BATCH = 30_000


def _batches(outlines: Iterable[tuple[np.ndarray, np.ndarray]]) -> Iterator[list[tuple[np.ndarray, np.ndarray]]]:
    batch: list[tuple[np.ndarray, np.ndarray]] = []
    for outline in outlines:
        batch.append(outline)
        if sum(len(ids) for ids, _ in batch) >= BATCH:
            yield batch
            batch = []
    if batch:
        yield batch


def write_objects(
    path: Path, grid: Grid, outlines: Iterable[tuple[np.ndarray, np.ndarray]], fields: dict[str, np.ndarray]
) -> None:
    """`outlines` gives ids from 1 with polygons in pixel coordinates; `fields` are by id."""
    from pyogrio import read_info
    from pyogrio.errors import DataLayerError, DataSourceError
    from pyogrio.raw import write

    warnings.filterwarnings("ignore", "'crs' was not provided")
    with (
        replacing(path) as aside,
        TemporaryDirectory() as detour,
        gdal_writing(path, (DataLayerError, DataSourceError, RunError)),
    ):
        target = Path(detour) / path.name if looks_like_uri(aside) else aside
        for batch in _batches(outlines):
            ids, polygons = (np.concatenate(column) for column in zip(*batch, strict=True))
            placed = shapely.transform(polygons, lambda xy: np.column_stack(grid.to_world(xy[:, 0], xy[:, 1])))
            columns = [ids.astype(np.int64), *(values[ids - 1] for values in fields.values())]
            options = {"layer": "objects", "driver": "GPKG", "geometry_type": "Polygon", "crs": grid.world_crs}
            # Version 1.2 opens without a warning in the GDAL of older QGIS releases.
            options |= {"append": True} if target.exists() else {"dataset_options": {"VERSION": "1.2"}}  # type: ignore[dict-item]
            write(str(target), shapely.to_wkb(placed), columns, ["id", *fields], **options)
        # GDAL only logs a failed commit, or a failed spatial index.
        written = read_info(target)
        if written["features"] != len(fields["class"]) or not written["capabilities"]["fast_spatial_filter"]:
            raise RunError("it does not read back as it was written")
        shutil.move(target, aside)
