"""`predict`: a saved model over any number of scenes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tiledclass.commands.batch import BATCH_FILES, map_scenes
from tiledclass.errors import InputError
from tiledclass.io.scenes.lists import find_scenes
from tiledclass.io.settings import SceneSettings
from tiledclass.io.stores.folder import OutputFolder
from tiledclass.model import Model, ModelFile
from tiledclass.plan.job import working_in
from tiledclass.recipe.loading import validate
from tiledclass.report.metrics import SceneResult
from tiledclass.tiling.settings import Compute


def with_normalize(model: Model, normalize: object) -> Model:
    """None leaves it as the model's recipe had it."""
    if (word := str(normalize or model.settings.normalize).lower()) not in ("auto", "none"):
        raise InputError(f"normalize is '{normalize}'. Give auto or none.")
    if word == "auto" and not model.spots:
        raise InputError("This model is from release 1.0, which kept nothing to normalize by. Train it again.")
    return replace(model, settings=model.settings.model_copy(update={"normalize": word}))


def predict_scenes(
    model: Model, entries: Sequence[str], output: Path, compute: Compute, reading: Mapping[str, Any], fresh: bool
) -> list[SceneResult]:
    """`reading` holds keys of a recipe's `scene`, for every scene."""
    scenes = find_scenes(entries)
    folder = OutputFolder(output, [*entries, *scenes])
    validate(SceneSettings, {**reading, "path": scenes[0]}, prefix=["scene"])
    folder.check(BATCH_FILES)
    with working_in(folder, compute, [], fresh) as job:
        return map_scenes(job, ModelFile.of(model, folder.work / "model.npz"), scenes, output, reading)
