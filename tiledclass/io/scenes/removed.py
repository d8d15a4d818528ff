"""Telling what the masks removed, and noticing one that was likely meant another way."""

import re
from collections import Counter

import numpy as np

from tiledclass.errors import listing, warn
from tiledclass.io.raster_bands import RasterBands
from tiledclass.io.scenes.band_names import quality_in_file_name
from tiledclass.io.scenes.entries import name_of
from tiledclass.io.scenes.scene import Scene
from tiledclass.tiling.tiles import Box


def count_removed(scene: Scene, block: Box) -> Counter[str]:
    """Pixels by the key that removed them. The first few values of a raster mask are counted under their own names."""
    counts, allowed = Counter[str](), np.ones(block.shape, bool)
    if scene.mask:
        allowed = scene.mask.read(block, scene.decoded)
        counts["mask"] = int((~allowed).sum())
        if isinstance(layer := scene.mask.source, RasterBands):
            seen = layer.read(block, decoded=scene.decoded)[0][allowed][::7]
            counts.update(f"{value:g}" for value in np.unique(seen)[:12])
    if scene.exclusions and allowed.any():
        marked = np.logical_or.reduce([own.read(block, scene.decoded) for own in scene.exclusions])
        counts["exclude"] = int((marked & allowed).sum())
    return counts


def tell_removed(scene: Scene, counts: Counter[str]) -> list[str]:
    """Gives the notes."""
    keys = ["mask"] * bool(scene.mask) + ["exclude"] * bool(scene.exclusions)
    values, path = sorted(set(counts) - set(keys), key=float), scene.settings.mask or ""
    remedy = "To leave out some of its values, such as clouds, use scene.exclude in place of scene.mask."
    share = f"It removes {counts['mask'] / scene.grid.extent.size:.1%} of the scene."
    if len(values) > 1:
        warn(f"The mask {path} has many values ({listing(values, 6)}), and keeps all that are not 0. {share} {remedy}")
    elif values and (quality_in_file_name(path) or re.search(r"(?i)cloud(?!_?(free|less))", name_of(path))):
        warn(f"The mask {path} is named like a cloud layer, but a mask keeps what is not 0. {share} {remedy}")
    return [
        f"scene.{key} removes {counts[key]:,} pixels, {counts[key] / scene.grid.extent.size:.1%} of the scene."
        for key in keys
    ]
