import ast
import gc

import numpy as np

from tiledclass.io.stores.archive import load_archive, save_archive
from tiledclass.learn.sampling import POINT

ARRAYS = {
    "table": np.arange(24.0).reshape(2, 3, 4).T,
    "flags": np.array([True, False]),
    "empty": np.empty((0, 3, 3), ">i2"),
    "points": np.array([(0, 1, 2, 3, -1, 5, 2**63)], POINT),
}


def test_arrays_read_back_as_numpy_reads_them(tmp_path):
    save_archive(tmp_path / "a.npz", {"name": "it's (False,)"}, ARRAYS)
    header, arrays = load_archive(tmp_path / "a.npz")
    assert header == {"name": "it's (False,)"} and arrays.keys() == ARRAYS.keys()
    with np.load(tmp_path / "a.npz") as oracle:
        for name, array in arrays.items():
            np.testing.assert_array_equal(array, oracle[name], strict=True)
            np.testing.assert_array_equal(array, ARRAYS[name], strict=True)
            assert array.flags.writeable and array.flags.aligned


def test_reading_survives_a_parse_that_cuts_in(tmp_path):
    """As another thread's does, whenever a collection lets it run. Python 3.11's `ast` then raises SystemError."""
    save_archive(tmp_path / "a.npz", {}, ARRAYS)
    thresholds = gc.get_threshold()
    gc.set_threshold(1, 10**6)
    gc.callbacks.append(lambda *_: ast.parse("0"))
    try:
        arrays = load_archive(tmp_path / "a.npz")[1]
    finally:
        gc.callbacks.pop()
        gc.set_threshold(*thresholds)
    assert arrays["points"] == ARRAYS["points"]
