"""Where a raster's pixels lie on the ground."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC
from rasterio.transform import GCPTransformer, RPCTransformer

from tiledclass.errors import InputError
from tiledclass.tiling.tiles import Box, Tiling

Pair = tuple[np.ndarray, np.ndarray]
IDENTITY = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)


def parse_crs(text: str, key: str) -> str:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(text).to_wkt()
    except pyproj.exceptions.CRSError:
        raise InputError(f"{key} '{text}' is not a known coordinate system. Write it like EPSG:32632.") from None


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"Cannot convert between the inputs' coordinate systems: {error}. Set labels.crs.") from None


def reproject(x: np.ndarray, y: np.ndarray, source: str | None, target: str | None) -> Pair:
    """With a CRS missing on either side, coordinates are taken as they are."""
    if not source or not target or source == target or not len(x):
        return x, y
    # Lists, because pyproj takes an array of one value for a scalar.
    moved = _transformer(source, target).transform(*((x.tolist(), y.tolist()) if len(x) == 1 else (x, y)))
    return np.asarray(moved[0]), np.asarray(moved[1])


def _apply(t: Any, x: np.ndarray, y: np.ndarray) -> Pair:
    return t[0] * x + t[1] * y + t[2], t[3] * x + t[4] * y + t[5]


@dataclass(frozen=True)
class Grid:
    height: int
    width: int
    transform: tuple[float, ...] = IDENTITY
    crs: str | None = None  # WKT
    gcps: tuple[tuple[float, ...], ...] = ()  # row, column, x, y, z
    gcp_crs: str | None = None
    rpcs: tuple[tuple[str, str], ...] = ()
    whole: "Grid | None" = None  # that this one is cropped from
    corner: tuple[int, int] = (0, 0)  # its place there

    @classmethod
    def of(cls, dataset: Any) -> "Grid":
        points, gcp_crs = dataset.gcps
        try:
            rpcs = dataset.rpcs.to_gdal() if dataset.rpcs else {}
        except (KeyError, ValueError, IndexError):  # an incomplete sensor model locates nothing
            rpcs = {}
        return cls(
            dataset.height,
            dataset.width,
            tuple(dataset.transform)[:6] if dataset.transform.determinant else IDENTITY,
            dataset.crs.to_wkt() if dataset.crs else None,
            tuple((p.row, p.col, p.x, p.y, p.z or 0.0) for p in points),
            gcp_crs.to_wkt() if gcp_crs else None,
            tuple(rpcs.items()),
        )

    @property
    def extent(self) -> Box:
        return Box(0, 0, self.height, self.width)

    def tiling(self, size: int) -> Tiling:
        return Tiling(self.height, self.width, size)

    def plain(self) -> list[Any]:
        return list(self.__dict__.values())

    @property
    def affine(self) -> bool:
        return self.transform != IDENTITY

    @property
    def located(self) -> bool:
        return self.affine or len(self.gcps) >= 3 or bool(self.rpcs)

    @property
    def world_crs(self) -> str | None:
        """The CRS of `to_world`."""
        if not self.affine and len(self.gcps) >= 3:
            return self.gcp_crs or self.crs
        if not self.affine and self.rpcs:
            return CRS.from_epsg(4326).to_wkt()
        return self.crs if self.crs and not self.crs.startswith(("LOCAL_CS", "ENGCRS")) else None

    def _sensor_model(self) -> tuple[Any, float]:
        if len(self.gcps) >= 3:
            return GCPTransformer([GroundControlPoint(*point) for point in self.gcps]), 0.0
        rpcs = RPC.from_gdal(dict(self.rpcs))
        return RPCTransformer(rpcs), rpcs.height_off

    def to_world(self, columns: np.ndarray, rows: np.ndarray) -> Pair:
        """From pixel coordinates, in which a pixel's top left corner is whole."""
        if self.affine or not self.located:
            return _apply(self.transform, columns, rows)
        model, height = self._sensor_model()
        with model:
            x, y = model.xy(rows, columns, np.full(len(rows), height), offset="ul")
        return np.asarray(x), np.asarray(y)

    def to_pixels(self, x: np.ndarray, y: np.ndarray, crs: str | None) -> Pair:
        x, y = reproject(x, y, crs, self.world_crs)
        if self.affine or not self.located or not len(x):
            return _apply(tuple(~Affine(*self.transform)), x, y)
        model, height = self._sensor_model()
        with model:
            rows, columns = model.rowcol(x, y, np.full(len(x), height), op=float)
        return np.asarray(columns), np.asarray(rows)

    def cropped(self, box: Box) -> "Grid":
        a, b, _, d, e, _ = self.transform
        x, y = _apply(self.transform, np.array(box.left), np.array(box.top))
        shifts = {"LINE_OFF": box.top, "SAMP_OFF": box.left}
        return replace(
            self,
            whole=self,
            corner=(box.top, box.left),
            height=box.shape[0],
            width=box.shape[1],
            transform=(a, b, float(x), d, e, float(y)) if self.affine or not self.located else IDENTITY,
            gcps=tuple((row - box.top, column - box.left, *rest) for row, column, *rest in self.gcps),
            rpcs=tuple((k, str(float(v) - shifts[k]) if k in shifts else v) for k, v in self.rpcs),
        )

    def coarser(self, side: int) -> "Grid":
        """With pixels that are squares of this many."""
        if side == 1:
            return self
        rpcs = dict(self.rpcs)
        for axis in ("LINE", "SAMP") if rpcs else ():  # they count from the centre of the first pixel
            rpcs[f"{axis}_OFF"] = str((float(rpcs[f"{axis}_OFF"]) + 0.5) / side - 0.5)
            rpcs[f"{axis}_SCALE"] = str(float(rpcs[f"{axis}_SCALE"]) / side)
        scaled = (
            tuple(Affine(*self.transform) * Affine.scale(side))[:6] if self.affine or not self.located else IDENTITY
        )
        gcps = tuple((row / side, column / side, *rest) for row, column, *rest in self.gcps)
        return Grid(*self.extent.squares(side).shape, scaled, self.crs, gcps, self.gcp_crs, tuple(rpcs.items()))

    def profile(self) -> dict[str, Any]:
        """Arguments that give a new raster this georeferencing."""
        profile: dict[str, Any] = {"height": self.height, "width": self.width, "crs": self.crs}
        if self.affine:
            profile["transform"] = Affine(*self.transform)
        elif self.gcps:
            crs = self.gcp_crs or self.crs
            profile["gcps"] = [GroundControlPoint(*point) for point in self.gcps]
            profile["crs"] = CRS.from_wkt(crs) if crs else CRS()
        return profile | ({"rpcs": RPC.from_gdal(dict(self.rpcs))} if self.rpcs else {})

    def pixel_area(self) -> float | None:
        """Square metres, or None unless one figure holds within 1% all over the scene."""
        if not self.affine or not self.world_crs:
            return None
        import pyproj

        crs = pyproj.CRS(self.world_crs)
        if crs.geodetic_crs is None:
            return None
        areas = []
        for column, row in [(0, 0), (self.width, 0), (0, self.height), (self.width, self.height)]:
            corners = self.to_world(column + np.array([0.0, 1, 1, 0]), row + np.array([0.0, 0, 1, 1]))
            degrees = np.degrees(crs.geodetic_crs.axis_info[0].unit_conversion_factor)
            lon, lat = reproject(*corners, self.world_crs, crs.geodetic_crs.to_wkt())
            areas.append(abs(crs.get_geod().polygon_area_perimeter(lon * degrees, lat * degrees)[0]))  # type: ignore[union-attr]
        nominal = abs(Affine(*self.transform).determinant) * crs.axis_info[0].unit_conversion_factor ** 2
        # The map's own units come first, unless the projection swells them as Web Mercator does.
        for area in ([nominal] if crs.is_projected else []) + [float(np.mean(areas))]:
            if area > 0 and np.allclose(areas, area, rtol=0.01, atol=0):
                return area
        return None
