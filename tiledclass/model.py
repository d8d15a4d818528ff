"""A trained model: all that turns a scene into a map, and its file."""

import threading
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, ValidationError

from tiledclass.errors import InputError, RunError
from tiledclass.features.stack import Columns, FeatureStack
from tiledclass.io.files import content_digest, fingerprint, require
from tiledclass.io.labels.legend import MapClass
from tiledclass.io.stores.archive import DAMAGE, Archive, TooLarge, load_archive, save_archive
from tiledclass.learn.classifier import Classifier
from tiledclass.learn.scaling import Scaling
from tiledclass.maps.smoothing import INVALID, Smoothing, confidence
from tiledclass.maps.veto import Rule, barred
from tiledclass.objects.colors import ColorSpace
from tiledclass.objects.settings import Segmentation
from tiledclass.spec import MAX_CLASSES, Spec, absolute
from tiledclass.version import MODEL_FORMAT, refuse_newer

MAX_BYTES = 512 * 2**20
_loading = threading.Lock()


class TrainingBands(Spec):
    """Where the model's bands were in the scene that it learnt from."""

    numbers: list[int]
    own_names: list[str]
    band_count: int
    pixel_size: float | None = None  # metres
    nodata: float | None = None  # as the recipe gave it, for scenes that declare none


class ModelSettings(Spec):
    """All of a model but its classifier."""

    stack: FeatureStack
    origin: TrainingBands
    classes: Annotated[list[MapClass], Field(min_length=2, max_length=MAX_CLASSES)]
    smoothing: Smoothing = Smoothing()
    segmentation: Segmentation | None = None
    rules: list[Rule] = []
    parameters: dict[str, float] = {}

    @property
    def columns(self) -> Columns:
        return self.stack.object_columns() if self.segmentation else self.stack.pixel_columns()


@dataclass(frozen=True, eq=False)
class Model:
    settings: ModelSettings
    classifier: Classifier

    def __repr__(self) -> str:
        return f"<Model of {len(self.classes)} classes on {len(self.features)} features>"

    @property
    def classes(self) -> dict[int, str]:
        """Names by code."""
        return {entry.code: entry.name for entry in self.settings.classes}

    @property
    def bands(self) -> list[str]:
        return list(self.settings.stack.bands)

    @property
    def features(self) -> list[str]:
        return self.settings.columns.names

    @property
    def parameters(self) -> dict[str, float]:
        """C, gamma and mu, as given or as the search chose them."""
        return dict(self.settings.parameters)

    def save(self, path: str | Path) -> None:
        classifier, arrays = pack_classifier(self.classifier)
        header = {"format_version": MODEL_FORMAT, "design": self.settings.plain(), "classifier": classifier}
        save_archive(Path(absolute(path)), header, arrays, durable=True)


def vote_planes(settings: ModelSettings) -> int:
    return len(settings.classes) if settings.smoothing.kind == "scores" else 2


def vote(model: Model, cube: np.ndarray, wanted: np.ndarray | None = None) -> np.ndarray:
    """What smoothing needs, as int16 (plane, ...), for features (feature, ...). Other pixels are INVALID."""
    planes, settings = np.ascontiguousarray(cube).reshape(len(cube), -1), model.settings
    valid = ~np.isnan(planes[0])
    pixels = np.flatnonzero(valid if wanted is None else valid & wanted.ravel())
    votes = np.full((vote_planes(settings), planes.shape[1]), INVALID, np.int16)
    if len(pixels):
        vetoed = barred(settings.rules, len(settings.classes), planes, pixels)
        if settings.smoothing.kind == "scores":
            scores = confidence(model.classifier.margins(planes, pixels))
            votes[:, pixels] = scores if vetoed is None else np.where(vetoed, 0, np.maximum(scores, 1))
        else:
            winner, margin = model.classifier.decide(planes, pixels, vetoed)
            votes[:, pixels] = winner, confidence(margin)
    return votes.reshape(-1, *cube.shape[1:])


def vote_key(model: Model) -> str:
    """A fingerprint of all that `vote` depends on. Names and colours are no part of it."""
    classifier, arrays = pack_classifier(model.classifier)
    values = [np.asarray(array, np.float64) for array in arrays.values()]
    return fingerprint(classifier, values, model.settings.rules, model.settings.smoothing.kind == "scores")


def pack_classifier(classifier: Classifier) -> Archive:
    settings, arrays = classifier.state()
    return settings, arrays | classifier.scaling._asdict()


def unpack_classifier(classes: int, settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> Classifier:
    from tiledclass.learn.baselines import NearestCentre
    from tiledclass.learn.machine import Machine

    if not all(array.dtype.kind in "fiu" and np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds values that are not numbers")
    scaling = Scaling(arrays["offset"].astype(float), arrays["scale"].astype(float))
    if scaling.offset.shape != scaling.scale.shape or scaling.scale.ndim != 1 or not scaling.scale.all():
        raise ValueError("its scaling is not valid")
    kinds: dict[str, type[Machine | NearestCentre]] = {"svm": Machine, "prototypes": NearestCentre}
    return kinds[settings["type"]].restore(scaling, classes, settings, arrays)


def _is_consistent(model: Model) -> bool:
    settings, width = model.settings, len(model.features)
    codes, bands = [entry.code for entry in settings.classes], len(settings.stack.bands)
    if settings.segmentation:
        ColorSpace.of(settings.segmentation, settings.stack)
    return (
        settings.stack.is_calibrated()
        and all(low < high for low, high in settings.stack.ranges)
        and len(model.classifier.scaling.scale) == width
        and codes == sorted(set(codes))
        and len(settings.origin.numbers) == len(settings.origin.own_names) == len(set(settings.stack.bands)) == bands
        and all(rule.label < len(codes) and rule.column < width for rule in settings.rules)
        and not (settings.segmentation and settings.smoothing.kind != "none")
    )


def load_model(path: str | Path) -> Model:
    """Read a `model.npz`. Nothing in it is run as code."""
    path = require(absolute(path), "model")
    path = path / "model.npz" if (path / "model.npz").is_file() else path
    header: dict[str, Any] = {}
    try:
        header, arrays = load_archive(path, MAX_BYTES)
        if header["format_version"] != MODEL_FORMAT:
            raise ValueError("its format version is unknown")
        settings = ModelSettings.model_validate(header["design"])
        model = Model(settings, unpack_classifier(len(settings.classes), header["classifier"], arrays))
        if not _is_consistent(model):
            raise ValueError("its parts do not fit together")
    except TooLarge:
        raise InputError(
            f"{path} unpacks to over {MAX_BYTES >> 20} MB, the limit for a model. Is it the right file?"
        ) from None
    except (*DAMAGE, IndexError, OverflowError) as error:
        refuse_newer(header.get("format_version"), MODEL_FORMAT, path)
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        if isinstance(error, ValidationError):
            reason = "{}: {}".format(".".join(map(str, error.errors()[0]["loc"])), error.errors()[0]["msg"])
        raise InputError(
            f"{path} is damaged or is not a tiledclass model ({reason}). Give a run's model.npz, or train again."
        ) from None
    return model


@dataclass(frozen=True)
class ModelFile:
    """What tasks carry in place of a model. Each process loads it once."""

    path: Path
    key: str  # of its votes
    digest: str  # of the file

    @classmethod
    def of(cls, model: Model, path: Path) -> "ModelFile":
        model.save(path)
        return cls(path, vote_key(model), content_digest([path]))

    def load(self) -> Model:
        with _loading:
            return _load_once(self)


@lru_cache(maxsize=2)
def _load_once(file: ModelFile) -> Model:
    if vote_key(model := load_model(file.path)) != file.key:
        raise RunError(f"{file.path} changed during the run. Run the same command again.")
    return model
