"""The default recipe on every labelled scene, and what each of its parts adds."""

from itertools import groupby

import numpy as np
import pyogrio.raw
import rasterio
import shapely
from rasterio.features import rasterize
from scipy import ndimage

import tiledclass

from common import DATA, ROOT, SAMPLE, header, read_raster, row

PRETRAINED = {"features": ["default", "pretrained"]}
RECIPES = {"the default": {}, "with pretrained": PRETRAINED}
PARTS = RECIPES | {
    "without context": {"classifier": {"context": False}},
    "without mixing": {"classifier": {"mixing": False}},
    "without smoothing": {"smoothing": "none"},
    "with every pixel classified": {"classifier": {"spacing": 1}},
}


def _score(metrics):
    return f"{metrics['overall_accuracy']:.1%} ({metrics['macro_f1']:.3f})"


def _tested(name, labels, folder, **keys):
    own = DATA / name
    keys = {"scene": own / "scene.tif", "labels": own / f"{labels}.tif", "output": folder / name} | keys
    return tiledclass.run(**keys, validation=own / "test.tif")


def parts(options, folder):
    header("recipe", "zurich", "dubai")
    for title, keys in PARTS.items():
        row(title, *(_score(_tested(name, "train", folder, **keys)) for name in ("zurich", "dubai")))


def pretrained_objects(options, folder):
    header("mean shift objects", "zurich", "dubai")
    for title, keys in RECIPES.items():
        row(
            title,
            *(
                _score(_tested(name, "train", folder, segmentation="mean_shift", **keys))
                for name in ("zurich", "dubai")
            ),
        )


def few(options, folder):
    header("twelve squares a class", "zurich", "dubai")
    for title, keys in (RECIPES | {"without few_labels": {"classifier": {"few_labels": False}}}).items():
        found = [[_tested(name, f"few{i}", folder, **keys) for i in range(3)] for name in ("zurich", "dubai")]
        row(title, *(f"{np.mean([one['overall_accuracy'] for one in own]):.1%}" for own in found))


def estimates(options, folder):
    """What a run with few labels says of itself, against what test.tif says."""
    header("labels", "test.tif", "every pixel alike", "weighted", "interval")
    for name, labels in [(name, f"few{i}") for name in ("zurich", "dubai") for i in range(3)]:
        own = tiledclass.run(scene=DATA / name / "scene.tif", labels=DATA / name / f"{labels}.tif", output=folder)
        tested, whole = tiledclass.assess(folder / "classes.tif", DATA / name / "test.tif"), own["area_weighted"]
        figures = (f"{one['overall_accuracy']:.1%}" for one in (tested, own, whole))
        row(f"{name} {labels}", *figures, "{:.1%} to {:.1%}".format(*whole["interval"]))


def coarse(options, folder):
    """By hold-out, as these scenes have no other labels. So few polygons make it noisy, hence three seeds."""
    chiapas = {"path": DATA / "chiapas/LE70220491999322EDC01_stack.gtif", "bands": list(range(1, 8))}
    scenes = [(chiapas, DATA / "chiapas/training_data.shp"), (SAMPLE / "scene.tif", SAMPLE / "labels.geojson")]
    header("hold-out", "chiapas", "the demo")
    for title, recipe in (RECIPES | {"the plain spectra": {"features": ["spectral"]}}).items():
        cells = []
        for scene, labels in scenes:
            keys = {"scene": scene, "labels": labels, "output": folder, "until": "train"} | recipe
            found = [tiledclass.run(**keys, seed=seed) for seed in range(3)]
            cells.append(
                _score({key: np.mean([one[key] for one in found]) for key in ("overall_accuracy", "macro_f1")})
            )
        row(title, *cells)


def naip(options, folder):
    """For unseen sites, a model learns from all the labels of sites 0 and 1, and maps sites 3 to 23."""

    def scene_of(labels):
        return labels.with_name(labels.name.split("-")[0] + ".tif")

    def scored(sites, tests, recipe):
        model, confusion = tiledclass.train(**sites[0], training=sites[1:], **recipe), np.zeros((7, 7))
        for scene, own in groupby(sorted(tests), scene_of):
            np.add.at(
                confusion, (sum(read_raster(path)[0] for path in own), tiledclass.predict(model, scene).values), 1
            )
        confusion = confusion[1:, 1:]
        overlap = confusion.diagonal() / (confusion.sum(axis=0) + confusion.sum(axis=1) - confusion.diagonal())
        return f"{confusion.trace() / confusion.sum():.1%} ({overlap.mean():.3f})"

    every = [{"scene": scene_of(path), "labels": path} for path in sorted(DATA.glob("naip/*-train.tif"))]
    two = [
        {"scene": DATA / f"naip/site0{n}.tif", "labels": {"path": sorted(DATA.glob(f"naip/site0{n}-*"))}}
        for n in (0, 1)
    ]
    unseen = [path for path in DATA.glob("naip/*-*.tif") if path.name >= "site03"]
    header("naip, with mean IoU", "test chips", "unseen sites")
    for title, recipe in RECIPES.items():
        row(title, scored(every, DATA.glob("naip/*-test.tif"), recipe), scored(two, unseen, recipe))


def buildings(options, folder):
    """A whole building is a connected patch that matches one of the reference at an IoU over a half."""
    own = DATA / "massachusetts"
    with rasterio.open(own / "scene.tif") as scene:

        def burnt(name):
            shapes = shapely.from_wkb(pyogrio.raw.read(own / f"{name}.gpkg")[2])
            return rasterize(
                [(shape, i + 1) for i, shape in enumerate(shapes)],
                scene.shape,
                transform=scene.transform,
                dtype="int32",
            )

        east = burnt("east") > 0
        footprints = burnt("footprints") * east
    header("massachusetts, west to east", "F1 of whole buildings", "IoU of pixels", "footprints found")
    for recipe in (None, *(ROOT / f"recipes/{name}.yaml" for name in ("pretrained", "buildings", "zernike-shapes"))):
        keys = {"scene": {"path": own / "scene.tif", "mask": own / "west.gpkg"}, "validation": {"split": "none"}}
        keys["labels"] = {"path": own / "footprints.gpkg", "background": "other"}
        tiledclass.run(recipe, **keys, output=folder, until="train")
        model = tiledclass.load_model(folder / "model.npz")
        code = next(code for code, name in model.classes.items() if name != "other")
        mapped = (tiledclass.predict(model, own / "scene.tif").values == code) & east
        (truth, real), (patches, made) = ndimage.label(footprints > 0), ndimage.label(mapped)
        shared = np.zeros((real + 1, made + 1))
        np.add.at(shared, (truth, patches), 1)
        matched = ((shared / (shared.sum(axis=0) + shared.sum(axis=1)[:, None] - shared))[1:, 1:] > 0.5).sum()
        found = (ndimage.mean(mapped, footprints, np.unique(footprints)[1:]) >= 0.5).mean()
        overlap = (mapped & (truth > 0)).sum() / (mapped | (truth > 0)).sum()
        row(
            recipe.stem if recipe else "the default",
            f"{2 * matched / (real + made):.2f}",
            f"{overlap:.2f}",
            f"{found:.0%}",
        )
