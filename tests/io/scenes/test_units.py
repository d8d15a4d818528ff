"""A model finds its bands in another scene by what they measure, and reads them in its own units."""

import numpy as np
import pytest
import rasterio

import tiledclass
from tests.helpers import QUICK, told, write_raster
from tests.io.scenes.deliveries import landsat
from tiledclass import InputError


def declaring(path, values, scale=1, offset=0, names=("B04", "B03", "B08")):
    write_raster(path, values, descriptions=names)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = [scale] * 3, [offset] * 3
    return path


def test_scale_and_offset_are_converted(fields, tmp_path):
    first, plain = declaring(tmp_path / "a.tif", fields.values, 1e-4), (fields.values / 1e4).astype("float32")
    model = tiledclass.train(first, fields.labels, **QUICK)
    expected, later = (
        tiledclass.predict(model, first).values,
        declaring(tmp_path / "b.tif", fields.values + 1000, 1e-4, -0.1),
    )
    np.testing.assert_array_equal(tiledclass.predict(model, later), expected)
    assert (tiledclass.predict(model, declaring(tmp_path / "c.tif", plain)).values == expected).mean() > 0.999
    of_reflectance = tiledclass.train(tmp_path / "c.tif", fields.labels, **QUICK)
    expected = tiledclass.predict(of_reflectance, tmp_path / "c.tif").values
    assert (tiledclass.predict(of_reflectance, later).values == expected).mean() > 0.999
    of_counts = tiledclass.train(declaring(tmp_path / "d.tif", fields.values), fields.labels, **QUICK)
    assert told(tiledclass.predict_batch(of_counts, later, tmp_path / "p")["scenes"][0], "only one of the two declares")


def test_a_band_never_stands_in_for_another_of_its_number(fields, tmp_path):
    red, green, nir = fields.values + 7000
    seven = landsat(tmp_path, 7, {"SR_B2": green, "SR_B3": red, "SR_B4": nir})
    eight = landsat(tmp_path, 8, {"SR_B2": nir, "SR_B3": green, "SR_B4": red, "SR_B5": nir})
    model = tiledclass.train(seven, fields.labels, **QUICK)
    np.testing.assert_array_equal(tiledclass.predict(model, eight), tiledclass.predict(model, seven))
    with pytest.raises(InputError, match="needs the bands green, red, nir"):
        tiledclass.predict(model, landsat(tmp_path, 9, {"SR_B2": green, "SR_B3": red, "SR_B4": nir}))


def test_a_model_of_an_unknown_sensor_matches_numbers_however_padded(fields, tmp_path):
    model = tiledclass.train(scene := declaring(tmp_path / "a.tif", fields.values), fields.labels, **QUICK)
    for band, values in zip(("B04", "B03", "B08"), fields.values, strict=True):
        write_raster(tmp_path / f"bands/T32TMT_20230601T101031_{band}_10m.tif", values)
    np.testing.assert_array_equal(tiledclass.predict(model, tmp_path / "bands"), tiledclass.predict(model, scene))
    assert told(
        tiledclass.predict_batch(model, tmp_path / "bands", tmp_path / "p")["scenes"][0], "only if it is Sentinel-2"
    )
