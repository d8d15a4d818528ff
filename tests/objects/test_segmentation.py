import mahotas.features
import numpy as np
import pytest
from scipy import ndimage
from skimage import color, measure

from tiledclass.features.runs import find_runs, group_runs
from tiledclass.features.shape.descriptors import Shape
from tiledclass.features.shape.zernike import Zernike
from tiledclass.objects.borsotti import criterion, segment_array
from tiledclass.objects.colors import ColorSpace
from tiledclass.objects.mean_shift import find_modes, reach
from tiledclass.objects.settings import Segmentation


def blobs(seed=0, shape=(60, 70)):
    return measure.label(
        ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2) > 0.03, connectivity=1
    )


@pytest.mark.parametrize("radius", [3, 9])
def test_modes_equal_a_naive_mean_shift(radius):
    rng = np.random.default_rng(0)
    colors = ((blobs(shape=(14, 15)) > 0) * 20 + rng.normal(size=(2, 14, 15)) * 3).astype("float32")
    colors[:, rng.random((14, 15)) < 0.1] = np.nan
    margin = reach(radius)
    found = find_modes(
        np.pad(colors, [(0, 0), (margin, margin), (margin, margin)], constant_values=np.nan), radius, 4.0, 0.01
    )
    places = np.argwhere(~np.isnan(colors[0]))
    points, scale = np.hstack([places, colors[:, *places.T].T]), np.array([radius / 2, radius / 2, 4, 4])
    for start in points:
        mode = start
        for _ in range(30):
            near = points[np.abs(places - np.floor(mode[:2] + 0.5)).max(axis=1) <= radius]
            last, mode = (
                mode,
                np.average(near, axis=0, weights=np.exp(-0.5 * (((near - mode) / scale) ** 2).sum(axis=1))),
            )
            if (((mode - last) / scale) ** 2).sum() < 0.01:
                break
        np.testing.assert_allclose(found[:, int(start[0]), int(start[1])], mode[2:], atol=1e-3)


def test_watershed_basins_are_those_of_steepest_descent():
    colors = np.random.default_rng(0).integers(0, 10_000, (1, 25, 30)).astype("float32")
    surface = ndimage.generic_filter(colors[0].astype(float), np.nanvar, 3, mode="constant", cval=np.nan)

    def outlet(y, x):
        around = [(y + dy, x + dx) for dy, dx in [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)]]
        lowest = min((p for p in around if 0 <= p[0] < 25 and 0 <= p[1] < 30), key=lambda p: (surface[p], p))
        return y * 30 + x if lowest == (y, x) else outlet(*lowest)

    expected = np.array([outlet(*place) for place in np.ndindex(25, 30)])
    found = segment_array(colors, Segmentation(method="watershed", merge_distance=0, min_size=1)).ravel()
    assert len(set(zip(found, expected, strict=True))) == len(set(found)) == len(set(expected)) > 20


@pytest.mark.parametrize("method", ["mean_shift", "watershed"])
def test_objects_are_connected_large_enough_and_numbered_by_their_first_pixel(method):
    colors = ((blobs() > 0) * 40 + np.random.default_rng(0).normal(size=(2, 60, 70)) * 6).astype("float32")
    segments = segment_array(colors, Segmentation(method=method, min_size=12))
    np.testing.assert_array_equal(segments, measure.label(segments, connectivity=1))
    assert np.bincount(segments.ravel())[1:].min() >= 12
    assert segments.max() > 10


def test_lab_equals_scikit_image():
    rgb = np.random.default_rng(0).random((3, 5, 6)).astype("float32")
    found = ColorSpace([0, 1, 2], [(0.05, 0.95)] * 3, lab=True).convert(rgb)
    np.testing.assert_allclose(found, color.rgb2lab(rgb, channel_axis=0), atol=1e-3)


def test_borsotti_by_hand():
    colors, segments = np.array([[[0.0, 2, 10, 10, 7]]]), np.array([[1, 1, 2, 2, 3]])
    assert criterion(colors, segments) == pytest.approx(3**0.5 / 50_000 * (2 / (1 + np.log(2)) + 1 + 1 + 1))


def test_zernike_equals_mahotas():
    segments = blobs()
    found = Zernike().compute(group_runs(find_runs(segments, 1000, 5000)))
    assert found.shape == (segments.max(), 28)
    for region in (r for r in measure.regionprops(segments) if r.area > 1):
        radius = np.hypot(*(region.coords - region.centroid).T).max() * (1 + 1e-12)
        expected = mahotas.features.zernike_moments(segments == region.label, radius, 9, cm=region.centroid)
        np.testing.assert_allclose(found[region.label - 1], expected[2:], atol=1e-6)


def test_shape_descriptors_equal_scikit_image_and_geometry():
    segments = blobs()
    found = Shape().compute(group_runs(find_runs(segments)))
    for region, row in zip(measure.regionprops(segments), found, strict=True):
        padded = np.pad(region.image, 1).astype(int)
        edges = np.abs(np.diff(padded, axis=0)).sum() + np.abs(np.diff(padded, axis=1)).sum()
        assert row[[0, 2, 4]] == pytest.approx(
            [np.log(region.area), region.eccentricity, 4 * np.pi * region.area / edges**2], abs=1e-6
        )
    ell = np.ones((20, 20), int)
    ell[:10, 10:] = 0
    assert Shape(measures=["convexity", "rectangular_fit"]).compute(group_runs(find_runs(ell)))[0] == pytest.approx(
        [300 / 350, 0.75]
    )
