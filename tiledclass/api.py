"""The Python interface. Keyword arguments are recipe keys, with the same values as in YAML."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from tiledclass.errors import InputError, collect_warnings
from tiledclass.io import scene as scenes
from tiledclass.io.arrays import Scratch, as_path, lazy_array
from tiledclass.io.class_rasters import NAMES_TAG
from tiledclass.io.folder import Folder
from tiledclass.io.legend import map_type
from tiledclass.io.scene import Scene
from tiledclass.io.settings import SceneSettings, ValidationSettings
from tiledclass.model import Model, ModelFile, load_model, vote
from tiledclass.pipeline.assessing import assess_file
from tiledclass.pipeline.batch import features_for, predict_scenes
from tiledclass.pipeline.cube import Computed
from tiledclass.pipeline.job import working_in
from tiledclass.pipeline.matching import open_like
from tiledclass.pipeline.objects import classify_objects, save_table
from tiledclass.pipeline.plan import make_plan
from tiledclass.recipe.loading import load_recipe, validate
from tiledclass.spec import absolute
from tiledclass.tiling.settings import Compute
from tiledclass.tiling.tiles import Box

if TYPE_CHECKING:
    from xarray import DataArray

PathLike = str | Path


def _block(source: Any, scratch: Scratch) -> dict[str, Any]:
    """A scene or labels, in whatever form, as the recipe's mapping."""
    if isinstance(source, Scene):
        return source.settings.model_dump(exclude_none=True)
    is_keys = isinstance(source, Mapping) and not hasattr(source, "dims")  # an xarray Dataset is a mapping too
    block = dict(source) if is_keys else {"path": source}
    return block | ({"path": as_path(block["path"], scratch)} if "path" in block else {})


def _model(model: Model | PathLike) -> Model:
    return model if isinstance(model, Model) else load_model(model)


def open_scene(source: Any, **keys: Any) -> Scene:
    """Open a file, product folder, list of band files or rioxarray DataArray. `keys` are those of `scene`.

    The result has `names` (its bands), and goes wherever a scene is asked for. A DataArray is copied to a
    temporary file.
    """
    scratch = Scratch()
    settings = validate(SceneSettings, _block(source, scratch) | keys, prefix=["scene"])
    return replace(scenes.open_scene(settings), owner=(scratch, source if isinstance(source, Scene) else None))


def feature_cube(
    scene: Any, features: Sequence[Any] | None = None, *, compute: Mapping[str, Any] | None = None
) -> "DataArray":
    """A lazy cube (feature, y, x). The scene is read once now, for its grey levels."""
    from tiledclass.pipeline.training import inspect

    scratch = Scratch()
    values = {
        "scene": _block(scene, scratch),
        "features": features,
        "compute": {**(compute or {}), "store_cube": False},
    }
    with collect_warnings():
        plan = make_plan(*load_recipe(values | {"output": scratch.path}, {}), labelled=False)
        with working_in(plan.folder, plan.recipe.compute, plan.inputs) as job:
            prepared = inspect(job, plan)
    site, stack = prepared.sites[0], prepared.stack
    read = Computed(site.scene, stack, site.key, site.tiling).read
    return lazy_array(
        read, site.scene.grid, site.tiling.size, "float32", np.nan, stack.names, (scratch, _owner(scene))
    ).rename("features")


def _owner(scene: Any) -> Any:
    return scene.owner if isinstance(scene, Scene) else None


def train(scene: Any, labels: Any, **keys: Any) -> Model:
    """Tune and fit a model, without making a map. Labels may also be a DataArray or a GeoDataFrame.

    Work goes to a temporary folder unless `output` names one; on a cluster, name one that the workers see.
    """
    scratch = Scratch()
    compute = {"store_cube": False} | dict(keys.pop("compute", None) or {})
    values = {"output": scratch.path, "validation": {"split": "none"}, "compute": compute} | keys
    run(values | {"scene": scene, "labels": labels}, until="train")
    return load_model(Path(absolute(values["output"])) / "model.npz")


def predict(model: Model | PathLike, scene: Any, *, compute: Mapping[str, Any] | None = None) -> "DataArray":
    """A lazy map (y, x) of class codes. The scene is read once now; an object model also segments it now."""
    model, scratch = _model(model), Scratch()
    design = model.design
    with collect_warnings():
        opened = open_like(
            validate(SceneSettings, _block(scene, scratch), prefix=["scene"]), design.stack.bands, design.origin
        )
        with working_in(
            Folder(scratch.path), validate(Compute, compute or {}, prefix=["compute"]), opened.files
        ) as job:
            site, _, cube, objects = features_for(job, model, opened, store=False)
            if objects:
                file = ModelFile.of(model, scratch.path / "model.npz")
                cube = classify_objects(job, site, objects, save_table(job, objects, design.stack), file)[0]
    dtype, nodata = map_type(design.classes)
    read = partial(_read_map, None if objects else model, cube, np.array([*model.classes, nodata], dtype))
    array = lazy_array(read, opened.grid, site.tiling.size, dtype, nodata, None, (scratch, _owner(scene)))
    return array.rename("class").assign_attrs({NAMES_TAG: json.dumps(model.classes)})


def _read_map(model: Model | None, source: Any, codes: np.ndarray, box: Box) -> np.ndarray:
    if model is None:
        return codes[source.read(box)[0]]
    smoothing = model.design.smoothing
    return codes[smoothing.apply(vote(model, source.read(box.padded(smoothing.halo))))[0]]


def predict_batch(
    model: Model | PathLike,
    scenes: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    scene: Mapping[str, Any] | None = None,
    compute: Mapping[str, Any] | None = None,
    fresh: bool = False,
) -> dict[str, Any]:
    """Map each path, glob match or line of a list file into `output/<scene name>/`, and give the summary.

    A scene that fails raises nothing: see its `state` and `cause`. `scene` holds keys for all, such as `nodata`.
    """
    paths = [scenes] if isinstance(scenes, str | Path | Scene) else list(scenes)
    if not paths or not all(isinstance(path, str | Path) for path in paths):
        raise InputError("predict_batch needs one path or more. For an opened scene or a DataArray, use predict.")
    entries = [absolute(path) for path in paths]
    settings = validate(Compute, compute or {}, prefix=["compute"])
    return predict_scenes(_model(model), entries, Path(absolute(output)), settings, scene or {}, fresh)


def assess(classes: Any, reference: Any, **keys: Any) -> dict[str, Any]:
    """Accuracy and areas of a class raster or DataArray. `keys` are those of `validation`, such as `field`."""
    scratch = Scratch()
    settings = validate(ValidationSettings, _block(reference, scratch) | keys, prefix=["validation"])
    with collect_warnings() as warnings:
        return assess_file(absolute(as_path(classes, scratch)), settings) | {"warnings": warnings}


def run(
    recipe: PathLike | Mapping[str, Any] | None = None,
    *,
    until: Literal["features", "train"] | None = None,
    fresh: bool = False,
    **keys: Any,
) -> dict[str, Any]:
    """Run a recipe, as a file or a mapping, and give the content of `metrics.json`. `keys` replace its own."""
    from tiledclass.pipeline.run import run_recipe

    if until not in (None, "features", "train"):
        raise InputError(f"until is {until!r}. Give 'features', 'train' or None.")
    scratch = Scratch()

    def on_disk(values: Mapping[str, Any]) -> dict[str, Any]:
        inputs = [key for key in ("scene", "labels", "validation") if values.get(key) is not None]
        return dict(values) | {key: _block(values[key], scratch) for key in inputs}

    recipe = on_disk(recipe) if isinstance(recipe, Mapping) else recipe
    return run_recipe(*load_recipe(recipe, on_disk(keys)), until, fresh)
