"""What the context SVM sees: nothing but the first classifier's scores, at the pixel and round it."""

import numpy as np

from tiledclass.features.base import trim
from tiledclass.features.filters import correlate
from tiledclass.maps.edges import REACH, smooth_along_edges
from tiledclass.maps.smoothing import INVALID

WINDOWS = (5, 13, 31)
CONTEXT_HALO = max(WINDOWS) // 2
PLANES = 2 + len(WINDOWS)  # for each class


def context_features(votes: np.ndarray, colors: np.ndarray) -> np.ndarray:
    """Each class's score, that smoothed along edges, and its means. Both inputs have CONTEXT_HALO to spare."""
    scores, valid = np.maximum(votes, 0).astype(np.float32), (votes[0] != INVALID).astype(np.float32)
    out = np.empty((PLANES, *trim(scores, CONTEXT_HALO).shape), np.float32)
    out[0] = trim(scores, CONTEXT_HALO)
    out[1] = smooth_along_edges(trim(scores, CONTEXT_HALO - REACH), trim(colors, CONTEXT_HALO - REACH))
    for means, window in zip(out[2:], WINDOWS, strict=True):
        ones, spare = np.ones(window), CONTEXT_HALO - window // 2
        counts = np.maximum(correlate(trim(valid, spare), ones, ones), 1)
        for mean, plane in zip(means, scores, strict=True):
            np.divide(correlate(trim(plane, spare), ones, ones), counts, out=mean)
    return out.reshape(-1, *out.shape[2:])
