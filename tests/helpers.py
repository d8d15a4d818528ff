"""Small inputs, and ways to run the product on them."""

import io
import json
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import rasterio
import shapely
from affine import Affine
from pyogrio.raw import write

import tiledclass
import tiledclass.io.gdal
from tiledclass.cli import execute
from tiledclass.features.stack import FeatureStack
from tiledclass.io.labels.opening import open_labels
from tiledclass.io.settings import LabelSettings

ROOT = Path(__file__).parent.parent
SAMPLE = Path(tiledclass.__file__).parent / "sample"
COMMAND = [sys.executable, "-m", "tiledclass"]
UTM = "EPSG:32632"
TRANSFORM = Affine(2, 0, 500_000, 0, -2, 5_200_000)
QUICK = {
    "features": ["spectral", {"kind": "haralick", "window": 5, "bands": [1]}],
    "classifier": {"C": 10, "gamma": 0.1},
}


def write_raster(path, values, driver="GTiff", descriptions=None, **profile):
    values = values[None] if values.ndim == 2 else values
    profile = {"crs": UTM, "transform": TRANSFORM} | profile
    if driver == "GTiff":
        profile.setdefault("photometric", "minisblack")
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    count, height, width = values.shape
    with rasterio.open(path, "w", driver, width, height, count, dtype=values.dtype, **profile) as out:
        out.write(values)
        if descriptions:
            out.descriptions = descriptions
    return path


def read_raster(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1) if dataset.count == 1 else dataset.read()


def on_ground(geometry, transform=TRANSFORM):
    """From pixel coordinates."""
    return shapely.affinity.affine_transform(geometry, transform.to_shapely()) if geometry else geometry


def box(left, top, right, bottom):
    return on_ground(shapely.box(left, top, right, bottom))


def write_vector(path, geometries, crs=UTM, layer=None, options=None, **fields):
    columns = [np.array(v, object if any(isinstance(i, str) for i in v) else None) for v in fields.values()]
    kinds = {g.geom_type + " Z" * g.has_z for g in geometries if g}
    kind = kinds.pop() if len(kinds) == 1 else "Unknown"
    write(
        str(path),
        shapely.to_wkb(geometries),
        columns,
        list(fields),
        layer=layer,
        geometry_type=kind,
        crs=crs,
        **options or {},
    )
    return path


def read_scene(source, **keys):
    scene = tiledclass.open_scene(source, **keys)
    return scene.read(scene.grid.extent)


def burn(scene, path, **keys):
    """Each pixel's class value, or None; and the labels."""
    grid = tiledclass.open_scene(scene).grid
    labels = open_labels(LabelSettings(path=path, **keys), grid)
    return np.array([*labels.values, None, None], object)[labels.read(grid.extent)[0]], labels


def features_of(values, *features, names=None):
    """The cube of a whole array (band, y, x) in one piece, and the stack."""
    values = np.asarray(values, np.float32).reshape(-1, *values.shape[-2:])
    stack = FeatureStack(bands=names or [f"band{i + 1}" for i in range(len(values))], features=list(features))
    stack = stack.calibrated(values[:, ~np.isnan(values[0])])
    return stack.compute(np.pad(values, [(0, 0), (stack.halo,) * 2, (stack.halo,) * 2], constant_values=np.nan)), stack


def command(*args, status=0, **options):
    done = subprocess.run([*COMMAND, *map(str, args)], capture_output=True, text=True, timeout=200, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def call(*args, status=0):
    """As `command`, but in this process, which spares the imports."""
    with redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
        found = execute(list(map(str, args)))
    assert found == status, stderr.getvalue()
    return subprocess.CompletedProcess(args, found, stdout.getvalue(), stderr.getvalue())


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def told(metrics, words):
    return any(words in warning for warning in metrics["warnings"])


class Fields:
    """A scene of three upright strips that differ in colour and texture, with four polygons in each."""

    names = ("crop", "forest", "water")

    def __init__(self, folder, height=96, width=120, seed=0, noise=25):
        rng = np.random.default_rng(seed)
        self.folder, self.out = Path(folder), Path(folder) / "out"
        self.truth = np.broadcast_to(np.arange(width) * 3 // width + 1, (height, width)).astype("uint8")
        means = np.array([[900, 500, 200], [700, 600, 250], [800, 1100, 150]])[:, self.truth - 1]
        self.values = (means + rng.normal(size=means.shape) * noise * self.truth).clip(1).astype("uint16")
        self.scene = write_raster(self.folder / "scene.tif", self.values, descriptions=("red", "green", "nir"))
        self.corners = [(width * c // 3 + 14, height * r // 4 + 6) for c in range(3) for r in range(4)]
        self.polygons = [box(x, y, x + 10, y + 8) for x, y in self.corners]
        self.classes = [name for name in self.names for _ in range(4)]
        self.labels = write_vector(self.folder / "labels.gpkg", self.polygons, cover=self.classes)

    def keys(self, **keys):
        return {"scene": self.scene, "labels": self.labels, "output": self.out} | QUICK | keys

    def run(self, **keys):
        return tiledclass.run(**self.keys(**keys))

    def recipe(self, name="recipe.yaml", **keys):
        (self.folder / name).write_text(json.dumps(self.keys(**keys), default=str, indent=1))
        return self.folder / name

    def map(self, folder=None):
        return read_raster((folder or self.out) / "classes.tif")

    def metrics(self, folder=None):
        return json.loads(((folder or self.out) / "metrics.json").read_text())
