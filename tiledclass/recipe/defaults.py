"""The features and smoothing of a recipe that names none. docs/accuracy.md says how they were chosen."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tiledclass.features.channels import Bands
from tiledclass.features.normalized_difference import NormalizedDifference

COARSE_METRES = 8
MANY_BANDS = 30
SPATIAL_BANDS = 6  # more would cost time and disk for what their neighbours already say


def is_coarse(bands: int, pixel_size: float | None) -> bool:
    """On coarse pixels a wide window spans several fields, and teaches the place instead of the cover."""
    return pixel_size >= COARSE_METRES if pixel_size else bands > MANY_BANDS


def default_features(bands: Sequence[str], coarse: bool, objects: bool) -> list[dict[str, Any]]:
    few: Any = [bands[i] for i in np.unique(np.linspace(0, len(bands) - 1, SPATIAL_BANDS).round().astype(int))]
    ratios = NormalizedDifference(bands=few).channels(Bands(bands)) if len(bands) > 1 else []
    colors, grey = [f"log({band})" for band in few] + ratios, {"bands": ["brightness"]}
    texture = {"kind": "haralick", **grey, "levels": 16, "quantization": "equal_probability"}
    features: list[dict[str, Any]] = [{"kind": "spectral", "bands": [f"log({b})" for b in bands] + ratios}]
    features += [{"kind": "local_mean", "window": w, "bands": colors} for w in ((3, 7) if coarse else (5, 15, 41))]
    features += [texture | {"window": window} for window in ((7,) if coarse else (7, 15, 31))]
    if not coarse:
        features += [{"kind": "morphology", **grey}, {"kind": "gabor", **grey, "pool": "mean_max"}]
    if not objects:
        return features
    # An object is its own small window, and only its colours' spread adds to what the means say.
    kept = [own | {"statistics": ["mean"]} for own in features[2:]]
    return [features[0], *kept, {"kind": "shape"}]


def default_smoothing(coarse: bool) -> dict[str, Any]:
    return {"kind": "scores", "sigma": 1 if coarse else 2}
