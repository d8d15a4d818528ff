"""The default recipe, killed at random moments in a folder that holds an earlier run's results."""

import multiprocessing
import random
import shutil
import time
from collections import Counter

import pytest

import tiledclass
from tests.helpers import wait_for
from tests.stages.test_default import Valley

FILES = ("classes.tif", "confidence.tif", "model.npz")


def test_every_kill_leaves_the_old_results_or_the_new_and_resumes_to_the_same_bits(tmp_path, pytestconfig):
    if "forkserver" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs a fork server, which spares each run its imports")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tiledclass.commands.run", "tiledclass.api", "distributed", "zarr"])
    keys = Valley(tmp_path).keys("borders") | {"compute": {"tile": 64}}
    keys["labels"] = {"path": keys["labels"], "samples": 1000}

    def start(out):
        process = context.Process(target=tiledclass.run, kwargs=keys | {"output": out})
        process.start()
        wait_for(lambda: list(out.glob(".tiledclass/run-*")) or not process.is_alive())
        return process

    def results(out):
        return [(out / name).read_bytes() for name in FILES]

    tiledclass.run(**keys, features=["spectral"], classifier="min_distance", output=tmp_path / "old")
    tiledclass.run(**keys, output=tmp_path / "new")
    process, began = start(tmp_path / "timed"), time.monotonic()
    process.join()
    seconds, rng, reused = time.monotonic() - began, random.Random(0), Counter()
    for kill in range(kills := pytestconfig.getoption("--kills")):
        process = start(out := shutil.copytree(tmp_path / "old", tmp_path / "out"))
        time.sleep(seconds * (kill + rng.random()) / kills)  # one moment in each equal share of the run
        process.kill()
        process.join()
        assert results(out) in (results(tmp_path / "old"), results(tmp_path / "new"))
        stages = tiledclass.run(**keys, output=out)["stages"]
        reused.update(name for name, stage in stages.items() if stage["tiles_reused"])
        assert results(out) == results(tmp_path / "new") and not list(out.glob("kept-*"))
        shutil.rmtree(out)
    print(f"of {kills} kills, those that left tiles to reuse: {dict(reused)}")
    assert reused["features"]
