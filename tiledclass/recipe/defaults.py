"""What a recipe gets when it leaves the features to us. docs/accuracy.md says how all of it was chosen."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from tiledclass.features.channels import Bands
from tiledclass.features.normalized_difference import NormalizedDifference
from tiledclass.learn.sampling import PATCH
from tiledclass.learn.settings import ClassifierSettings

COARSE_METRES = 8
MANY_BANDS = 30
SPATIAL_BANDS = 6  # more would cost time and disk for what their neighbours already say
LEAST_SAMPLES, MOST_SAMPLES = 12_000, 48_000
# For each class, on average. A patch that shows a border between classes counts three times.
ENOUGH_PATCHES, ENOUGH_PIXELS = 100, 4000
ENOUGH_BORDERS = 0.002  # share of the labelled squares of 4 pixels in which two classes meet
CONTEXT_CLASSES = 40  # its work grows with the cube of the classes


def is_coarse(bands: int, pixel_size: float | None) -> bool:
    """On coarse pixels a wide window spans several fields, and teaches the place instead of the cover."""
    return pixel_size >= COARSE_METRES if pixel_size else bands > MANY_BANDS


def _spread(bands: Sequence[str]) -> list[str]:
    return [bands[i] for i in np.unique(np.linspace(0, len(bands) - 1, SPATIAL_BANDS).round().astype(int))]


def _logs(bands: Sequence[str]) -> list[str]:
    return [f"log({band})" for band in bands]


def pixel_features(every: Sequence[str], coarse: bool, pan: str | None = None) -> list[dict[str, Any]]:
    """Texture and edges come from the `pan` band, if there is one that is finer than the others."""
    bands, grey = [band for band in every if band != pan], pan or "brightness"
    ratios = [Bands(bands).difference(later, earlier) for earlier, later in pairwise(_spread(bands))]
    means = {"kind": "local_mean", "bands": _logs(_spread(bands)) + ratios}
    texture = {"kind": "haralick", "bands": [grey], "quantization": "equal_probability"}
    texture["measures"] = ["contrast", "correlation", "entropy"]  # the other two say nearly the same
    if coarse:
        return [
            {"kind": "spectral", "bands": _logs(every) + ratios},
            means | {"window": 3},
            means | {"window": 7},
            texture,
        ]
    slopes = {"kind": "gradient", "bands": [f"log({grey})"]}
    return [
        {"kind": "spectral", "bands": _logs(every)},
        *(means | {"window": window, "spacing": spacing} for window, spacing in ((3, 2), (3, 4), (11, 4))),
        texture | {"measures": ["contrast", "entropy"]},  # planes at full resolution take most of the cube
        *(texture | {"spacing": spacing} for spacing in (2, 4)),
        texture | {"spacing": 4, "window": 11, "measures": ["contrast", "homogeneity", "entropy"]},
        {"kind": "morphology", "bands": [grey], "windows": [3, 5], "spacing": 4},
        slopes | {"spacing": 2},
        slopes | {"spacing": 4, "bands": [f"log({grey})", *ratios]},
        slopes | {"spacing": 4, "sigma": 2},
        *(
            {"kind": "gabor", "bands": [grey], "frequencies": [0.4], "pool": "mean_max", "spacing": spacing}
            for spacing in (2, 4)
        ),
    ]


def object_features(every: Sequence[str], coarse: bool, pan: str | None = None) -> list[dict[str, Any]]:
    bands, grey = [band for band in every if band != pan], pan or "brightness"
    few = _spread(bands)
    ratios = NormalizedDifference(bands=list(few)).channels(Bands(bands)) if len(bands) > 1 else []
    texture = {"kind": "haralick", "bands": [grey], "levels": 16, "quantization": "equal_probability"}
    # An object is its own small window, and only its colours' spread adds to what the means say.
    windows = [
        {"kind": "local_mean", "window": w, "bands": _logs(few) + ratios} for w in ((7,) if coarse else (15, 41))
    ]
    windows += [texture | {"window": window} for window in ((7,) if coarse else (7, 15, 31))]
    if not coarse:
        windows += [{"kind": "morphology", "bands": [grey]}, {"kind": "gabor", "bands": [grey], "pool": "mean_max"}]
    spectra = {"kind": "spectral", "bands": _logs(every) + ratios}
    return [spectra, *(own | {"statistics": ["mean"]} for own in windows), {"kind": "shape"}]


def is_exact(settings: ClassifierSettings) -> bool:
    """Whether the recipe asks for something that only the exact SVM has."""
    pairs = "multiclass" in settings.model_fields_set and settings.multiclass == "one_against_one"
    return settings.vectors == "all" or pairs


def classifier_for_scene(settings: ClassifierSettings, bands: int, coarse: bool) -> ClassifierSettings:
    """Coarse pixels are each a sample of their own, so a few labels bear a closer fit; many bands need one."""
    cost = None if is_exact(settings) else [64.0] if bands > MANY_BANDS else [8.0] if coarse else None
    return settings.model_copy(update={"spacing": settings.spacing or (1 if coarse else 2), "C": settings.C or cost})


def default_samples(labelled: float) -> int:
    return int(np.clip(44 * np.sqrt(labelled), LEAST_SAMPLES, MOST_SAMPLES))


def are_few(points: np.ndarray, labelled: int, classes: int) -> bool:
    """Whether the labels are too few, or keep too far from borders, to teach what lies round a pixel.

    `points` are a random draw of whole patches of the `labelled` pixels.
    """

    def classes_in(size: int, shift: int = 0) -> np.ndarray:
        """How many each labelled square has."""
        squares = np.column_stack(
            [points["scene"], (points["y"] + shift) // size, (points["x"] + shift) // size]
        ).astype(np.int64)
        return np.unique(np.unique(squares @ [1 << 50, 1 << 30, 1 << 10] + points["label"]) >> 10, return_counts=True)[
            1
        ]

    counts = classes_in(PATCH)
    patches = (counts.sum() + 2 * (counts > 1).sum()) * labelled / len(points)
    if patches < ENOUGH_PATCHES * classes or labelled < ENOUGH_PIXELS * classes:
        return True
    # Shifted, as labels made on a coarser grid have their borders at round numbers.
    return bool((classes_in(4, 1) > 1).mean() < ENOUGH_BORDERS)


def adapt_classifier(settings: ClassifierSettings, samples: int, classes: int, few: bool) -> ClassifierSettings:
    """Fill in the keys that the recipe leaves open."""
    wanted: dict[str, object] = {"context": not few and classes <= CONTEXT_CLASSES}
    if not is_exact(settings):
        wanted |= {
            "vectors": max(16 * math.ceil(math.sqrt(samples) / 7), classes),
            "mixing": not few,
            "few_labels": few,
        }
    return settings.model_copy(update={key: value for key, value in wanted.items() if getattr(settings, key) is None})
