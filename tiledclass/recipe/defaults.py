"""The features of a recipe that names none. docs/accuracy.md says how they were chosen."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tiledclass.features.channels import Bands
from tiledclass.features.normalized_difference import NormalizedDifference


def default_features(bands: Sequence[str], objects: bool) -> list[dict[str, Any]]:
    few = [bands[i] for i in np.unique(np.linspace(0, len(bands) - 1, 6).round().astype(int))]
    logs = [f"log({band})" for band in few]
    ratios = NormalizedDifference(bands=few).channels(Bands(bands)) if len(bands) > 1 else []  # type: ignore[arg-type]
    features: list[dict[str, Any]] = [{"kind": "spectral", "bands": [f"log({b})" for b in bands] + ratios}]
    features += [{"kind": "local_mean", "window": window, "bands": logs + ratios} for window in (5, 15, 41)]
    texture = {"kind": "haralick", "bands": ["brightness"], "levels": 16, "quantization": "equal_probability"}
    features += [texture | {"window": window} for window in (7, 15, 31)]
    features += [{"kind": "morphology", "bands": ["brightness"], "windows": [5, 11, 21]}]
    features += [{"kind": "gabor", "bands": ["brightness"], "pool": "mean_max"}]
    return features
