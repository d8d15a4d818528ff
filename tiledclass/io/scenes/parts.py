"""Telling the parts of a mosaic from the bands of a stack, and laying them on one grid."""

from collections.abc import Sequence
from dataclasses import replace
from difflib import SequenceMatcher

import numpy as np

from tiledclass.errors import InputError, warn
from tiledclass.io.grid import Grid
from tiledclass.io.raster_bands import Part, RasterBands, pixel_offset
from tiledclass.io.scenes.scene_file import SceneFile
from tiledclass.tiling.tiles import Box


def _place(own: Grid, first: Grid) -> Box | None:
    """Where a file lies among the pixels of another, if its pixels are of the same size."""
    if not (own.affine and first.affine) or bool(own.world_crs) != bool(first.world_crs):
        return None
    corners = np.array([0.0, own.width, 0, own.width]), np.array([0.0, 0, own.height, own.height])
    x, y = first.to_pixels(*own.to_world(*corners), own.world_crs)
    if not np.allclose(np.hypot(x[1:3] - x[0], y[1:3] - y[0]), [own.width, own.height], rtol=0.02):
        return None
    low, high = np.floor(np.array([y.min(), x.min()]) + 0.01), np.ceil(np.array([y.max(), x.max()]) - 0.01)
    return Box(*map(int, (*low, *high)))


def _is_apart(one: Box, other: Box) -> bool:
    """One that lies within the other is a further band of it, as a scene is within its elevation model."""
    shared = (one & other).size
    return shared <= max(one.size, other.size) / 2 and shared < 0.98 * min(one.size, other.size)


def _kind(file: SceneFile) -> list[str]:
    return [band.name for band in file.facts]


def group_parts(files: Sequence[SceneFile]) -> list[list[SceneFile]]:
    """Files with the same bands and pixel size, on mostly other ground, are parts of one mosaic."""
    groups: list[dict[SceneFile, Box]] = []
    for file in files:
        fitting = []
        for group in groups:
            first = next(iter(group))
            place = _place(file.bands.grid, first.bands.grid) if _kind(file) == _kind(first) else None
            if place and all(_is_apart(place, other) for other in group.values()):
                fitting.append((SequenceMatcher(None, file.path, first.path, False).ratio(), group, place))
        if fitting:  # several fit if each band is a mosaic, and then the files' names tell
            _, group, place = max(fitting, key=lambda own: own[0])
            group[file] = place
        else:
            groups.append({file: file.bands.grid.extent})
    return [list(group) for group in groups]


def _places(parts: Sequence[SceneFile]) -> list[Box]:
    return [_place(part.bands.grid, parts[0].bands.grid) or part.bands.grid.extent for part in parts]


def is_one_piece(parts: Sequence[SceneFile]) -> bool:
    """Whether each part touches the rest. Files in a folder that do not are separate scenes."""
    first, *left = _places(parts)
    reached = [first]
    for place in reached:
        reached += [other for other in left if (other & place.padded(1)).size]
        left = [other for other in left if not (other & place.padded(1)).size]
    return not left


def mosaic(parts: Sequence[SceneFile]) -> RasterBands:
    first, places = parts[0], _places(parts)
    if len(parts) == 1:
        return first.bands
    top, left = min(place.top for place in places), min(place.left for place in places)
    whole = Box(top, left, max(place.bottom for place in places), max(place.right for place in places))
    grid, laid = replace(first.bands.grid.cropped(whole), whole=None, corner=(0, 0)), []
    for part, place in zip(parts, places, strict=True):
        if (offset := pixel_offset(part.bands.grid, grid)) is None:
            warn(f"The pixels of {part.path} do not line up with those of {first.path}, so it is resampled (bilinear).")
        bands = replace(part.bands, target=grid, offset=offset, smooth=first.facts[0].measured)
        laid.append(Part(bands, place.moved(-top, -left), _conversions(part, first)))
    return replace(first.bands, grid=grid, target=grid, parts=tuple(laid))


def _conversions(part: SceneFile, first: SceneFile) -> tuple[tuple[float, float], ...]:
    found = []
    for own, wanted in zip(part.facts, first.facts, strict=True):
        if (conversion := own.units.to(wanted.units) if own.units and wanted.units else (1.0, 0.0)) is None:
            raise InputError(f"{part.path} and {first.path} measure different quantities. Map each of them by itself.")
        found.append(conversion)
    return tuple(found)
