"""Real scenes and vendor products. These skip where the data is absent."""

import numpy as np
import pytest
import rasterio
from affine import Affine

import tiledclass
from tests.helpers import read_raster, told, write_raster
from tiledclass import InputError

REFUSED = {
    "vendor/dimap2/bundle": "several",
    "vendor/dimap2/bundle/VOL_PHR.XML": "several",
    "vendor/dimap2/primary_rpc_center_h": r"no valid pixel.*nodata \(0\)",
    "vendor/jpeg2000/DIM_md_ple.XML": "Cannot open",
    "vendor/jpeg2000/rgb16_ecwsdk.jp2": "Cannot read rows 0-63",
    "vendor/sidecars/spot/METADATA.DIM": "Cannot open",
    "vendor/til": "several",
}
NAMED = {
    "vendor/dimap": "pan",
    "vendor/dimap2/bundle/DIM_foo.XML": "red green blue nir",
    "vendor/dimap2/single_component/VOL_PHR.XML": "red green blue nir",
    "vendor/dimap2/vhr2020_ms_fs": "red green blue nir rededge coastal",
    "sensors/IMAGERY_SSECH.tif": "band1 band2 band3 band4",
    "vegas": "blue green red nir",
    "rotterdam": "band1 band2 band3 band4 pan",
}
IMAGES = ["vendor/envi/*.[id][ma][gt]", "vendor/jpeg2000/*.jp2", "vendor/rasterio/*", "vendor/sidecars/**/*.tif",
          "vendor/til/*.til", "sensors/*.tif"]  # fmt: skip


def measured_bands(path):
    with rasterio.open(path) as dataset:
        return sum(color.name != "alpha" for color in dataset.colorinterp)


def test_every_product_gives_features_or_its_true_cause(data, tmp_path):
    images = [path.relative_to(data).as_posix() for pattern in IMAGES for path in data.glob(pattern)]
    assert len(images) > 25
    for name in dict.fromkeys([*NAMED, *REFUSED, *images]):
        scene = {"path": data / name, "window": [0, 0, 300, 300]}
        keys = {"scene": scene, "features": ["spectral", "haralick"], "until": "features", "output": tmp_path}
        if name in REFUSED:
            with pytest.raises(InputError, match=REFUSED[name]):
                tiledclass.run(**keys)
        else:
            bands = tiledclass.run(**keys)["scene"]["bands"]
            assert bands == NAMED[name].split() if name in NAMED else len(bands) == measured_bands(data / name), name


def test_a_model_of_1999_classifies_2002(data, tmp_path):
    first, second = (data / f"chiapas/LE7022049{date}_stack.gtif" for date in ("1999322EDC01", "2002106EDC00"))
    model = tiledclass.train({"path": first, "bands": list(range(1, 8))}, data / "chiapas/training_data.shp")
    mapped = tiledclass.predict(model, second, normalize="none").values
    assert len(model.bands) == 7 and len(np.unique(mapped)) > 1 and set(np.unique(mapped)) <= set(model.classes)
    seven = write_raster(tmp_path / "seven.tif", read_raster(second)[:7], transform=Affine.scale(30, -30))
    np.testing.assert_array_equal(
        tiledclass.predict(model, {"path": seven, "bands": list(range(1, 8))}, normalize="none"), mapped
    )
    # The later scene is hazy and of the dry season, which must be corrected, or else the user must hear of it.
    row = tiledclass.predict_batch(model, second, tmp_path, normalize="none")["scenes"][0]
    assert told(row, "far-off scale") and row["flags"]
    clear = tiledclass.predict(model, {"path": second, "exclude": {"band": 8}})
    assert tiledclass.assess(clear, data / "chiapas/training_data.shp")["overall_accuracy"] >= 0.68


@pytest.mark.parametrize(
    ("name", "keys", "least", "least_f1"),
    [
        ("zurich", {"features": ["spectral", "haralick"], "classifier": {"kernel": "composite"}}, 0.82, 0),
        ("zurich", {}, 0.92, 0.75),
        ("dubai", {}, 0.81, 0.78),
    ],
)
def test_accuracy_on_unseen_ground(data, tmp_path, name, keys, least, least_f1):
    inputs = {"scene": data / name / "scene.tif", "labels": data / name / "train.tif", "output": tmp_path}
    reported = tiledclass.run(**inputs, **keys, validation={"split": "none" if keys else "spatial"})
    scored = tiledclass.assess(tmp_path / "classes.tif", data / name / "test.tif")
    assert scored["overall_accuracy"] >= least and scored["macro_f1"] >= least_f1
    assert keys or abs(reported["overall_accuracy"] - scored["overall_accuracy"]) <= 0.04


def test_the_published_network_maps_zurich(data, published_weights):
    model = tiledclass.train(data / "zurich/scene.tif", data / "zurich/train.tif", features=["default", "pretrained"])
    scored = tiledclass.assess(tiledclass.predict(model, data / "zurich/scene.tif"), data / "zurich/test.tif")
    assert scored["overall_accuracy"] >= 0.93 and scored["macro_f1"] >= 0.8


@pytest.mark.parametrize("method", ["mean_shift", "watershed"])
def test_objects_on_zurich_in_any_tiling(data, tmp_path, method):
    inputs = {"scene": "scene.tif", "labels": "train.tif", "validation": "test.tif"}
    inputs = {key: data / "zurich" / name for key, name in inputs.items()}
    for tile, workers in ((1024, 1), (130, 2)):
        metrics = tiledclass.run(
            **inputs, segmentation=method, output=tmp_path / str(tile), compute={"tile": tile, "workers": workers}
        )
    for name in ("segments.tif", "classes.tif"):
        np.testing.assert_array_equal(read_raster(tmp_path / "1024" / name), read_raster(tmp_path / "130" / name))
    assert metrics["overall_accuracy"] >= 0.86


def test_the_estimator_on_statlog(data):
    table = np.loadtxt(data / "statlog/satimage.csv", str, delimiter=",", skiprows=1)
    X, y = table[:, :-1].astype(float), table[:, -1]
    assert tiledclass.SVM(n_jobs=2).fit(X[:4435], y[:4435]).score(X[4435:], y[4435:]) >= 0.91
