"""No finished work is lost, and none is reused that should not be."""

import errno
import json
import random
import re
import shutil
import signal
import subprocess
import sys
import time

import pytest

import tiledclass
from tests.helpers import COMMAND, QUICK, Fields, call, command, wait_for, write_raster, write_vector
from tiledclass import RunError
from tiledclass.io.stores import tile_store as store

TILES = {"compute": {"tile": 40}}  # nine of them
STORES = {"features": "features.zarr/features", "classify": ".tiledclass/work/scene0/votes.zarr/votes"}


def computed(metrics):
    return {name: stage["tiles_computed"] for name, stage in metrics["stages"].items() if stage["tiles_computed"]}


def finished(out, stage):
    return len(list((out / STORES[stage] / ".tiles").glob("[0-9]*")))


def test_a_change_recomputes_exactly_what_depends_on_it(fields):
    keys = dict(TILES)

    def after(**change):
        keys.update(change)
        return computed(fields.run(**keys))

    assert after() == {"features": 9, "classify": 9}
    written = (fields.out / "classes.tif").stat().st_mtime_ns
    assert after() == {} and (fields.out / "classes.tif").stat().st_mtime_ns == written
    assert after(scene=shutil.copy(fields.scene, fields.folder / "copy.tif")) == {}
    assert after(compute={"tile": 64, "workers": 1}) == after(**TILES) == {}
    assert after(classes={"crop": "wheat"}) == {} and "wheat" in (fields.out / "classes.tif.aux.xml").read_text()
    assert after(smoothing="majority") == {"smooth": 9}
    assert after(classifier={"C": 1, "gamma": 0.1}) == {"classify": 9, "smooth": 9}
    write_vector(fields.labels, fields.polygons, cover=fields.classes[::-1])
    assert after() == {"classify": 9, "smooth": 9} and fields.map()[48, 5] == 3
    write_raster(keys["scene"], fields.values + 1)
    everything = {"features": 9, "classify": 9, "smooth": 9}
    assert after() == after(features="spectral") == after(fresh=True) == everything


def test_a_fresh_run_forgets_the_work_of_stages_that_it_does_not_reach(fields):
    fields.run(**TILES)
    fields.run(**TILES, until="features", fresh=True)
    assert computed(fields.run(**TILES)) == {"classify": 9}
    fields.run(compute={"store_cube": False}, fresh=True)
    assert not (fields.out / "features.zarr").exists()


def test_object_runs_resume_too(fields):
    keys = TILES | {"segmentation": {"method": "mean_shift"}}
    assert set(computed(fields.run(**keys))) == {"segment", "merge", "features", "describe", "classify", "outline"}
    assert computed(fields.run(**keys)) == {}
    assert computed(fields.run(**keys, classifier="min_distance")) == {"classify": 9}
    keys["segmentation"]["min_size"] = 50
    assert set(computed(fields.run(**keys))) == {"merge", "describe", "classify", "outline"}
    fields.run(**TILES)
    assert not (fields.out / "segments.tif").exists()


@pytest.mark.parametrize("segmentation", [None, "watershed"])
def test_damage_is_found_and_mended(fields, segmentation):
    fields.run(**TILES, segmentation=segmentation)
    before = {
        path: path.read_bytes()
        for path in [*(fields.out / "features.zarr").rglob("*"), fields.out / "classes.tif"]
        if path.is_file()
    }
    chunks = fields.out / STORES["features"]
    (chunks / "0.0.0").unlink()
    (chunks / "0.1.1").write_bytes(before[chunks / "0.1.1"][:100])
    (chunks / "0.2.2").write_bytes(before[chunks / "0.2.2"][:-1] + bytes([before[chunks / "0.2.2"][-1] ^ 1]))
    (chunks / ".zarray").unlink()
    for path in [fields.out / "classes.tif", *(fields.out / ".tiledclass/work").rglob("*.npz")]:
        path.write_bytes(path.read_bytes()[:200])
    assert computed(fields.run(**TILES, segmentation=segmentation))["features"] == 3
    assert all(path.read_bytes() == content for path, content in before.items())


@pytest.fixture(scope="module")
def longer(tmp_path_factory):
    """A run of many tiles: its inputs, its recipe's keys, its map, and the seconds from its lock to its end."""
    fields = Fields(tmp_path_factory.mktemp("longer"), 600, 720, noise=120)
    keys = {
        "compute": {"tile": 48},
        "smoothing": "majority",
        "features": [*QUICK["features"], {"kind": "haralick", "window": 15}],
    }
    fields.run(**keys, output=fields.folder / "warm")
    process = start(fields.recipe(**keys), fields.out)
    began = time.monotonic()
    assert process.wait() == 0
    return fields, fields.recipe(**keys), (fields.out / "classes.tif").read_bytes(), time.monotonic() - began


def start(recipe, out):
    process = subprocess.Popen(
        [*COMMAND, "run", recipe, "-o", out], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    wait_for(lambda: list(out.glob(".tiledclass/run-*")) or process.poll() is not None)
    return process


def test_a_run_killed_at_any_moment_resumes_to_the_same_map(longer, tmp_path, pytestconfig):
    _, recipe, expected, seconds = longer
    rng, partial = random.Random(0), 0
    kills = pytestconfig.getoption("--kills")
    for kill in range(kills + 1):
        process = start(recipe, out := tmp_path / str(kill))
        if kill < kills:
            time.sleep(seconds * (kill + rng.random()) / kills)  # one moment in each equal share of the run
        else:  # those can all miss the tiles, if the machine's load has changed since the run was timed
            wait_for(lambda out=out: finished(out, "features"))
        process.kill()
        process.wait()
        assert not (out / "classes.tif").exists() or (out / "classes.tif").read_bytes() == expected
        done = {stage: finished(out, stage) for stage in STORES}
        stages = tiledclass.run(recipe, output=out)["stages"]
        assert {stage: stages[stage]["tiles_reused"] for stage in STORES} == done
        assert (out / "classes.tif").read_bytes() == expected
        assert not list(out.rglob(".partial-*"))
        partial += 0 < sum(done.values()) < 2 * 195
    assert partial


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_stop_cleanly_and_a_second_run_is_refused(longer, tmp_path, number):
    _, recipe, expected, _ = longer
    process = start(recipe, tmp_path)
    wait_for(lambda: finished(tmp_path, "features"))
    process.send_signal(signal.SIGSTOP)
    refusal = call("run", recipe, "-o", tmp_path, status=2).stderr
    process.send_signal(number), process.send_signal(signal.SIGCONT)
    said = process.communicate(timeout=60)[1]
    assert f"Another run (process {process.pid}" in refusal
    assert process.returncode == 130 and "resume" in said and "Traceback" not in said
    assert tiledclass.run(recipe, output=tmp_path)["stages"]["features"]["tiles_reused"] > 0
    assert (tmp_path / "classes.tif").read_bytes() == expected


def test_a_full_disk_is_a_clear_error_and_resumes(fields, monkeypatch):
    write, written = store.write_file, []

    def filling(path, *args, **options):
        written.extend([path] * bool(re.fullmatch(r"\d+\.\d+", path.name)))  # a tile's record
        if len(written) > 4:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, *args, **options)

    with monkeypatch.context() as patch, pytest.raises(RunError, match=r"disk .* is full"):
        patch.setattr(store, "write_file", filling)
        fields.run(compute={"tile": 40, "workers": 1})
    assert computed(fields.run(**TILES)) == {"features": 5, "classify": 9}


def test_a_real_disk_that_fills_up(fields, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c"]  # the mount dies with its process
    mount = "mount -t tmpfs -o size=600k tmpfs disk"
    if not shutil.which("unshare") or subprocess.run([*private, mount], cwd=tmp_path, capture_output=True).returncode:
        pytest.skip("cannot mount a small file system here")
    script = f'{mount}; "$@"; echo status $?; ls disk; mount -o remount,size=20m disk; "$@" >&2; cp -r disk resumed'
    run = [*COMMAND, "run", fields.recipe(**TILES, output=disk)]
    done = subprocess.run([*private, script, "sh", *run], cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert "status 1" in done.stdout and "classes.tif" not in done.stdout
    assert "is full. Free some space" in done.stderr and "Traceback" not in done.stderr
    assert fields.metrics(tmp_path / "resumed")["stages"]["features"]["tiles_reused"] > 0
    fields.run()
    assert (fields.map(tmp_path / "resumed") == fields.map()).all()


@pytest.mark.skipif(sys.platform != "linux", reason="limits file sizes as Linux does")
def test_a_write_that_gdal_cannot_finish_leaves_no_map(longer, tmp_path):
    import resource

    _, recipe, expected, _ = longer
    limited = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (400_000,) * 2)}
    tiledclass.run(recipe, output=tmp_path, until="train")
    assert "Cannot write" in command("run", recipe, "-o", tmp_path, status=1, **limited).stderr
    assert not (tmp_path / "classes.tif").exists()
    call("run", recipe, "-o", tmp_path)
    assert computed(json.loads((tmp_path / "metrics.json").read_text())) == {}
    assert (tmp_path / "classes.tif").read_bytes() == expected
