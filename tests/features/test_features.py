import numpy as np
import pytest
import pywt
from scipy import ndimage
from skimage import morphology
from skimage.filters import gabor

from tests.helpers import features_of
from tiledclass import InputError
from tiledclass.features.channels import Bands


@pytest.fixture
def values():
    return np.random.default_rng(0).integers(0, 200, (48, 56)).astype("float32")


@pytest.fixture
def holed(values):
    values = values[:15, :18].copy()
    values[np.random.default_rng(1).random(values.shape) < 0.3] = np.nan
    return values


def windows(values, radius):
    """Each valid pixel with its window, in which what lies beyond the edge is NaN."""
    padded = np.pad(values, radius, constant_values=np.nan)
    for y, x in np.argwhere(~np.isnan(values)):
        yield y, x, padded[y : y + 2 * radius + 1, x : x + 2 * radius + 1]


def footprints(window):
    plus = np.zeros((window, window), bool)
    plus[window // 2] = plus[:, window // 2] = True
    return plus, np.eye(window, dtype=bool) | np.eye(window, dtype=bool)[::-1]


@pytest.mark.parametrize("window", [3, 5, 7, 9, 21])
def test_hybrid_median_equals_scipy(values, window):
    medians = [ndimage.median_filter(values, footprint=footprint) for footprint in footprints(window)]
    inner = np.s_[window // 2 : -(window // 2), window // 2 : -(window // 2)]
    found = features_of(values, {"kind": "hybrid_median", "window": window})[0][0]
    np.testing.assert_array_equal(found[inner], np.median([*medians, values], axis=0)[inner])


@pytest.mark.parametrize("window", [3, 5])
def test_hybrid_median_takes_the_lower_middle_of_valid_neighbours(holed, window):
    found = features_of(holed, {"kind": "hybrid_median", "window": window})[0][0]
    for y, x, patch in windows(holed, window // 2):
        arms = [np.sort(patch[footprint & ~np.isnan(patch)]) for footprint in footprints(window)]
        assert found[y, x] == np.median([*(arm[(len(arm) - 1) // 2] for arm in arms), holed[y, x]])


def test_local_mean_is_of_valid_pixels(holed):
    found = features_of(holed, {"kind": "local_mean", "window": 7})[0][0]
    for y, x, patch in windows(holed, 3):
        assert found[y, x] == pytest.approx(np.nanmean(patch), rel=1e-6)


def test_morphology_equals_scikit_image(values):
    cube = features_of(values, {"kind": "morphology", "windows": [3, 11]})[0]
    for planes, window in zip(np.split(cube, 2), (3, 11), strict=True):
        square = np.ones((window, window), bool)
        np.testing.assert_array_equal(planes[0], morphology.opening(values, square, mode="ignore"))
        np.testing.assert_array_equal(planes[1], morphology.closing(values, square, mode="ignore"))


def test_morphology_passes_over_nodata(holed):
    eroded = np.full_like(holed, np.nan)
    for y, x, patch in windows(holed, 2):
        eroded[y, x] = np.nanmin(patch)
    found = features_of(holed, {"kind": "morphology", "windows": 5})[0][0]
    for y, x, patch in windows(eroded, 2):
        assert found[y, x] == np.nanmax(patch)


def test_gabor_equals_scikit_image(values):
    keys = {"kind": "gabor", "frequencies": [0.12, 0.4], "orientations": 6}
    cube, stack = features_of(values, keys)
    expected = np.array(
        [np.hypot(*gabor(values.astype(float), f, np.pi * k / 6)) for f in (0.12, 0.4) for k in range(6)]
    )
    inner = np.s_[..., stack.halo : -stack.halo, stack.halo : -stack.halo]
    np.testing.assert_allclose(cube[inner], expected[inner], atol=1e-4)
    pooled = features_of(values, keys | {"pool": "mean_max"})[0]
    np.testing.assert_allclose(
        pooled[:2][inner], np.stack([expected[:6].mean(0), expected[:6].max(0)])[inner], atol=1e-4
    )


def test_haar_equals_pywavelets(values):
    cube = features_of(values, {"kind": "haar", "levels": 3})[0]
    for level, (_, details) in enumerate(reversed(pywt.swt2(values.astype(float), "haar", 3))):
        # PyWavelets files each detail under its top left pixel, and we under its middle.
        expected = np.roll(np.square(details), (2**level - 1,) * 2, axis=(1, 2))
        np.testing.assert_allclose(
            cube[3 * level : 3 * level + 3, 4:-4, 4:-4], expected[:, 4:-4, 4:-4], rtol=1e-6, atol=1e-9
        )


def test_wavelets_give_invalid_neighbours_the_centres_value(holed):
    features = [{"kind": "gabor", "frequencies": 0.4}, {"kind": "haar", "levels": 2}]
    cube, stack = features_of(holed, *features)
    for y, x, patch in list(windows(holed, stack.halo))[::9]:
        filled = features_of(np.nan_to_num(patch, nan=holed[y, x]), *features)[0]
        np.testing.assert_allclose(cube[:, y, x], filled[:, stack.halo, stack.halo], rtol=1e-5, atol=1e-4)


def test_derived_channels():
    red, nir = np.array([[[10.0, 0, -5, 30]], [[30, 0, 5, 10]]])
    features = [{"kind": "spectral", "bands": ["NDVI", "brightness", "log(nir)"]}, "normalized_difference"]
    cube, stack = features_of(np.stack([red, nir]), *features, names=["red", "nir"])
    assert stack.names == ["ndvi", "brightness", "log(nir)", "ndvi#2"]
    assert cube[0, 0].tolist() == cube[3, 0].tolist() == [0.5, 0, 1, -0.5]
    np.testing.assert_array_equal(cube[1], (red + nir) / 2)
    np.testing.assert_allclose(cube[2], np.log(nir + np.ptp(np.percentile(nir, [2, 98])) / 100), rtol=1e-6)


def test_nir_is_never_guessed(values):
    with pytest.raises(InputError, match="no band 'nir'"):
        features_of(np.stack([values] * 4), {"kind": "spectral", "bands": ["ndvi"]})


def test_order_is_entry_then_band_then_measure(values):
    texture = {"kind": "haralick", "bands": [2, 1], "measures": ["contrast", "asm"]}
    names = features_of(np.stack([values] * 2), texture, "spectral", names=["a", "b"])[1].names
    assert names == ["haralick7_b_contrast", "haralick7_b_asm", "haralick7_a_contrast", "haralick7_a_asm", "a", "b"]


def test_gradients_equal_scipys_and_see_no_edge_at_nodata(values):
    found = features_of(values, {"kind": "gradient", "sigma": 2, "bands": [1]})[0]
    plane = values.reshape(-1, *values.shape[-2:])[0].astype(float)
    for own, order in zip(found, [(1, 0), (0, 1)], strict=True):
        expected = ndimage.gaussian_filter(plane, 2, order=order, radius=5)
        np.testing.assert_allclose(own[5:-5, 5:-5], expected[5:-5, 5:-5], atol=1e-5 * np.abs(plane).max())
    flat = np.where(np.random.default_rng(0).random((20, 20)) < 0.3, np.nan, 500)
    assert np.nanmax(np.abs(features_of(flat, "gradient")[0])) < 1e-3


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
@pytest.mark.parametrize("spacing", [2, 3])
def test_a_spacing_is_the_feature_of_the_squares_means(spacing):
    rng = np.random.default_rng(0)
    plane = np.where(rng.random((41, 47)) < 0.3, np.nan, rng.integers(0, 100, (41, 47)))
    padded = np.pad(plane, [(0, -side % spacing) for side in plane.shape], constant_values=np.nan)
    means = np.nanmean(padded.reshape(len(padded) // spacing, spacing, -1, spacing), axis=(1, 3))
    for feature in ({"kind": "local_mean"}, {"kind": "haralick", "range": [0, 100]}):
        expected = features_of(means, feature)[0].repeat(spacing, axis=1).repeat(spacing, axis=2)[:, :41, :47]
        found, stack = features_of(plane, feature | {"spacing": spacing})
        np.testing.assert_array_equal(found, np.where(np.isnan(plane), np.nan, expected))
        assert stack.names[0].endswith(f"@{spacing}")


@pytest.mark.parametrize("odd", [7, 0.5, -3, 70_000])
def test_logarithms_from_a_table_equal_computed_ones(odd):
    values = np.random.default_rng(0).integers(0, 2**16, (3, 150, 150)).astype("float32")
    values[:, 5, 5], values[0, 140, 140] = np.nan, odd
    bands, ranges = Bands(["a", "b", "c"]), [(10, 60_000)] * 3
    for channel in ("log(a)", "log(brightness)"):  # a row is too small for the table
        expected = [bands.evaluate(channel, values[:, y], ranges) for y in range(150)]
        np.testing.assert_array_equal(bands.evaluate(channel, values, ranges), expected)
