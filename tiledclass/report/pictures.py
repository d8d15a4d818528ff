"""Arrays as images that a page can hold inside itself."""

import base64
import io
from collections.abc import Sequence

import numpy as np
from PIL import Image

from tiledclass.features.base import usual_range
from tiledclass.io.grid import Grid, reproject
from tiledclass.io.labels.legend import MapClass

BLANK = (236, 236, 232)
_RAMP = np.array([(120, 28, 109), (237, 105, 37), (250, 235, 160), (255, 255, 245)])  # from unsure to sure


def display_bands(names: Sequence[str]) -> list[int]:
    for wanted in (("red", "green", "blue"), ("nir", "red", "green")):
        if set(wanted) <= set(names):
            return [names.index(name) for name in wanted]
    if "pan" in names and len(names) > 3:
        others = [index for index, name in enumerate(names) if name != "pan"]
        return [others[index] for index in display_bands([names[index] for index in others])]
    if len(names) > 12:
        return [len(names) // 4, len(names) // 8, len(names) // 16]
    return [2, 1, 0] if len(names) > 2 else [0, 0, 0]


def stretch_of(bands: np.ndarray) -> np.ndarray:
    valid = ~np.isnan(bands[0])
    return np.array([usual_range(band[valid]) if valid.any() else (0, 1) for band in bands])


def scene_pixels(bands: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    scaled = (np.moveaxis(bands, 0, -1) - stretch[:, 0]) / (stretch[:, 1] - stretch[:, 0])
    return np.where(np.isnan(scaled), BLANK, np.clip(scaled, 0, 1) ** 0.8 * 255).astype(np.uint8)


def outlined(pixels: np.ndarray, segments: np.ndarray, zoom: int = 3) -> np.ndarray:
    """Enlarged first, so that the lines do not bury small objects."""
    if not segments.any():
        return pixels
    pixels, segments = (array.repeat(zoom, axis=0).repeat(zoom, axis=1) for array in (pixels, segments))
    edge = (segments != np.roll(segments, 1, axis=0)) | (segments != np.roll(segments, 1, axis=1))
    edge[0], edge[:, 0] = False, False
    pixels[edge] = (255, 235, 0)
    return pixels


def _address(image: Image.Image, kind: str, **options: int) -> str:
    stream = io.BytesIO()
    image.save(stream, kind, **options)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


def photo(pixels: np.ndarray) -> str:
    return _address(Image.fromarray(pixels), "jpeg", quality=82)


def class_picture(indices: np.ndarray, legend: Sequence[MapClass]) -> str:
    colors = np.array([BLANK, *(entry.rgb for entry in legend)], np.uint8)
    if len(colors) > 256:
        return _address(Image.fromarray(colors[indices + 1]), "png")
    image = Image.fromarray((indices + 1).astype(np.uint8))
    image.putpalette(colors.tobytes())
    return _address(image, "png", compress_level=3)


def confidence_picture(percent: np.ndarray) -> str:
    """`percent` is 255 where there is no class."""
    colors = np.column_stack([np.interp(np.arange(256), [30, 55, 85, 100], channel) for channel in _RAMP.T])
    colors[255] = (160, 170, 180)
    return photo(colors.astype(np.uint8)[percent])


def unlikeness_picture(percent: np.ndarray) -> str:
    """Pale up to the threshold of 100, and from orange to purple beyond it; 255 is no data."""
    colors = np.column_stack([np.interp(np.arange(256), [40, 100, 101, 200], channel) for channel in _RAMP[::-1].T])
    colors[255] = (160, 170, 180)
    return photo(colors.astype(np.uint8)[percent])


def labels_picture(indices: np.ndarray, legend: Sequence[MapClass]) -> str:
    """Clear where there is no label. Only a sample of the pixels is known, so each is drawn a little larger."""
    from scipy.ndimage import maximum_filter

    shown = np.where(indices < 0, maximum_filter(indices, 3), indices) + 1
    image = Image.fromarray(np.where(shown < 256, shown, 0).astype(np.uint8))
    image.putpalette(np.array([BLANK, *(entry.rgb for entry in legend[:255])], np.uint8).tobytes())
    return _address(image, "png", transparency=0)


def place_of(grid: Grid) -> dict[str, object]:
    """The name of its CRS, and its pixels' size and its width in metres, as far as it has them."""
    import pyproj

    crs, area = grid.world_crs and pyproj.CRS(grid.world_crs), grid.pixel_area()
    code = crs and crs.to_json_dict().get("id")
    name = crs and crs.name + (f" ({code['authority']}:{code['code']})" if code else "")
    if not area or not crs:
        return {"crs": name, "pixel": None, "width": None}
    x, y = grid.to_world(np.array([0, 1.0]), np.full(2, grid.height / 2))
    step = crs.get_geod().line_length(*reproject(x, y, grid.world_crs, crs.geodetic_crs.to_wkt()))  # type: ignore[union-attr]
    return {"crs": name, "pixel": f"{area**0.5:.3g} m", "width": step * grid.width}
