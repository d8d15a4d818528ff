"""Smoothing along edges, and what the context SVM sees, against plain loops and scipy."""

import numpy as np
import pytest
from scipy import ndimage

from tiledclass.features.base import trim
from tiledclass.maps.context import context_features
from tiledclass.maps.edges import PASSES, REACH, interpolate, smooth_along_edges, without_specks


def weighted_mean(scores, colors, own, taps, width):
    taps = [tap for tap in taps if not np.isnan(colors[:, *tap]).any()]
    weights = [1 / (1 + np.square(colors[:, *tap] - own).sum() / width**2) ** 2 for tap in taps]
    return np.average([scores[:, *tap] for tap in taps], axis=0, weights=weights)


@pytest.fixture
def planes():
    rng = np.random.default_rng(0)
    scores, colors = (
        rng.integers(0, 10_000, (3, 37, 39)).astype("float32"),
        rng.normal(size=(2, 37, 39)).astype("float32") / 2,
    )
    holes = rng.random((37, 39)) < 0.1
    scores[:, holes], colors[:, holes] = 0, np.nan
    return scores, colors


def test_smoothing_equals_plain_loops(planes):
    expected, colors = planes
    for step, width in PASSES:
        before, expected = expected, np.zeros(expected.shape)
        for y, x in np.argwhere(~np.isnan(trim(colors[0], step))) + step:
            taps = [(y + dy * step, x + dx * step) for dy in (-1, 0, 1) for dx in (-1, 0, 1)]
            expected[:, y, x] = weighted_mean(before, colors, colors[:, y, x], taps, width)
    np.testing.assert_allclose(smooth_along_edges(*planes), trim(expected, REACH), rtol=1e-4, atol=0.01)


def test_a_pixel_takes_the_scores_of_the_nearest_squares_that_look_like_it():
    rng = np.random.default_rng(1)
    scores, colors = (
        rng.integers(0, 10_000, (3, 6, 6)).astype("float32"),
        rng.normal(size=(2, 12, 12)).astype("float32"),
    )
    found = interpolate(scores, colors[:, ::2, ::2], colors[:, :10, :10], 2)
    for y, x in np.ndindex(10, 10):
        taps = {(row, column) for row in (y // 2, (y + 1) // 2) for column in (x // 2, (x + 1) // 2)}
        expected = weighted_mean(scores, colors[:, ::2, ::2], colors[:, y, x], taps, PASSES[-1][1])
        assert found[0, y, x] == expected.argmax() and abs(found[1, y, x] - expected.max()) < 0.51


def test_specks_go_and_lines_and_holes_stay():
    classes = np.zeros((30, 30), "int16")
    classes[5:7] = classes[12:14, 3:5] = 1
    classes[np.arange(10, 29), np.arange(10, 29)] = classes[np.arange(10, 29), np.arange(11, 30)] = 2
    classes[20, 4] = -1
    found = np.pad(without_specks(np.stack([classes, np.full_like(classes, 9000)]))[0], 1)
    assert not found[11:15, 2:6].any() and found[20, 4] == -1
    assert (found[5:7, 1:-1] == 1).all() and (found[12:27] == 2).sum() == 30


def test_context_means_are_of_valid_pixels(planes):
    scores, colors = planes
    valid = ~np.isnan(colors[0])
    found = context_features(np.where(valid, scores, -1).astype("int16"), colors).reshape(5, 3, 7, 9)
    np.testing.assert_array_equal(found[0], trim(scores, 15))
    for means, window in zip(found[2:], (5, 13, 31), strict=True):
        totals = ndimage.uniform_filter(scores.astype(float), (1, window, window))
        np.testing.assert_allclose(
            means, trim(totals / ndimage.uniform_filter(valid.astype(float), window), 15), rtol=1e-5
        )
