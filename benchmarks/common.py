"""What the benchmarks share: data, clocks and tables."""

import os
import platform
import statistics
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from importlib import resources
from pathlib import Path

import numpy as np
import psutil
import rasterio

warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("TILEDCLASS_DATA", ROOT.parent / "shared" / "data"))
SAMPLE = Path(str(resources.files("tiledclass"))) / "sample"
COMMAND = [sys.executable, "-m", "tiledclass"]


def scratch():
    return tempfile.TemporaryDirectory(prefix="tiledclass-benchmark-")


def write_raster(path, values, **profile):
    values = values[None] if values.ndim == 2 else values
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    with rasterio.open(path, "w", "GTiff", dtype=values.dtype, tiled=True, **shape, **profile) as out:
        out.write(values)
    return path


def read_raster(path):
    with rasterio.open(path) as dataset:
        return dataset.read()


def draw(labels, total):
    """Flat indices of labelled pixels, shared among the classes by the root of their size, as in a run."""
    members = [np.flatnonzero(labels == code) for code in np.unique(labels[labels > 0])]
    shares, rng = np.sqrt([len(own) for own in members]), np.random.default_rng(0)
    counts = np.rint(total * shares / shares.sum()).astype(int)
    return np.concatenate([rng.permutation(own)[:n] for own, n in zip(members, counts, strict=True)])


def seconds(function, repeats=1):
    """The median of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def execute(*command, **environment):
    """Run a program. Gives its seconds, and the most bytes that it and its children held at once."""
    with tempfile.TemporaryFile() as log:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(list(map(str, command)), env=os.environ | environment, stdout=log, stderr=log)
        with ThreadPoolExecutor(1) as pool:  # polling for the end would take a share of the cores
            ended = pool.submit(lambda: (process.wait(), time.perf_counter()))
            while wait([ended], 0.25).not_done:
                peak = max(peak, _resident(process))
        elapsed = ended.result()[1] - start
        if process.returncode:
            log.seek(0)
            raise SystemExit(f"{' '.join(map(str, command))} failed:\n{log.read().decode()[-2000:]}")
    return elapsed, peak


def _resident(process):
    try:
        return sum(member.memory_info().rss for member in [process, *process.children(recursive=True)])
    except psutil.Error:
        return 0


def hardware():
    info = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    name = next((line.split(":")[1].strip() for line in info if line.startswith("model name")), platform.processor())
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
