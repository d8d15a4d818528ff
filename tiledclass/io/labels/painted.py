"""Rasters that were painted in an image editor: telling the painted colours from the blends at their edges."""

from collections import Counter
from collections.abc import Callable, Iterable
from itertools import combinations

import numpy as np

from tiledclass.errors import InputError, listing, warn
from tiledclass.tiling.tiles import Box

RIM = 4  # pixels over which a soft brush fades
MOST_BLENDS = 64  # other colours without a solid patch, before the raster is taken for a photograph


def without_blends(
    path: str, read: Callable[[Box], np.ndarray], blocks: Iterable[Box], colors: np.ndarray
) -> np.ndarray:
    """`colors` are all that the raster has, as 0xRRGGBB. A blend has no solid patch, and lies beside one."""
    from scipy.ndimage import maximum_filter, minimum_filter

    pixels, inside, near = Counter[int](), set[int](), Counter[int]()
    blocks = list(blocks)

    def solid_in(values: np.ndarray) -> np.ndarray:
        return maximum_filter(values, 3) == minimum_filter(values, 3)

    for block in blocks:
        values = np.nan_to_num(read(block), nan=-1).astype(np.int32)
        inside |= set(np.unique(values[solid_in(values)]).tolist())
        pixels.update(dict(zip(*(own.tolist() for own in np.unique(values, return_counts=True)), strict=True)))
    if not (thin := [color for color in colors.astype(int).tolist() if color not in inside]):
        return colors
    canvas = pixels.most_common(1)[0][0]
    for block in blocks:
        values = np.nan_to_num(read(block), nan=-1).astype(np.int32)
        beside = maximum_filter(np.isin(values, list(inside - {canvas})), 2 * RIM + 1) & np.isin(values, thin)
        near.update(values[beside].tolist())
    blends = [color for color in thin if near[color] >= 0.9 * pixels[color]]
    if sum(_is_between(color, sorted(inside - {-1})[:40]) for color in blends[:50]) < 2:
        blends = []
    if len(thin) - len(blends) > MOST_BLENDS:
        raise too_many_colors(path)
    if blends:
        warn(
            f"{len(blends)} colours of {path} are blends at soft edges ({listing((f'#{c:06x}' for c in blends), 3)}), "
            f"so their {sum(pixels[color] for color in blends):,} pixels are left unlabelled. Paint with a hard brush."
        )
    return colors[~np.isin(colors, blends)]


def too_many_colors(path: str) -> InputError:
    return InputError(
        f"{path} has too many colours to be classes, as JPEG compression and soft brushes blend them. "
        "Paint with a hard brush, without anti-aliasing, and save the picture as PNG."
    )


def _is_between(color: int, solid: list[int]) -> bool:
    def rgb(value: int) -> np.ndarray:
        return np.array([value >> 16, value >> 8 & 255, value & 255], float)

    for one, other in combinations(map(rgb, solid), 2):
        share = (rgb(color) - one) @ (other - one) / ((other - one) @ (other - one))
        if 0 < share < 1 and np.abs(one + share * (other - one) - rgb(color)).max() <= 3:
            return True
    return False
