"""A trained model: all that turns a scene into a map, and its file."""

import threading
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, ValidationError

from tiledclass.errors import InputError, RunError
from tiledclass.features.pretrained.feature import Pretrained
from tiledclass.features.pretrained.network import Network
from tiledclass.features.stack import Columns, FeatureStack
from tiledclass.io.files import content_digest, fingerprint, require
from tiledclass.io.labels.legend import MapClass
from tiledclass.io.labels.map_tags import TrainingPixels
from tiledclass.io.scenes.description import Units
from tiledclass.io.settings import Exclude
from tiledclass.io.stores.archive import DAMAGE, Archive, TooLarge, load_archive, save_archive
from tiledclass.learn.classifier import Classifier, arrays_under
from tiledclass.learn.scaling import Scaling
from tiledclass.maps.context import PLANES
from tiledclass.maps.edges import Guide
from tiledclass.maps.finishing import MinArea, Outputs
from tiledclass.maps.map_maker import MapMaker
from tiledclass.maps.probabilities import Calibration
from tiledclass.maps.smoothing import Smoothing
from tiledclass.maps.veto import Rule
from tiledclass.objects.colors import ColorSpace
from tiledclass.objects.settings import Segmentation
from tiledclass.spec import MAX_CLASSES, Spec, absolute
from tiledclass.transfer.applicability import Applicability
from tiledclass.transfer.normalization import Normalization, Spots
from tiledclass.version import MODEL_FORMAT, refuse_newer

MAX_BYTES = 512 * 2**20
_loading = threading.Lock()


class TrainingBands(Spec):
    """Where the model's bands were in the scene that it learnt from."""

    numbers: list[int]
    own_names: list[str]
    band_count: int
    pixel_size: float | None = None  # metres
    nodata: float | dict[str, float] | None = None  # as the recipe gave it, for scenes that declare none
    nodata_in: Literal["any", "all"] | None = None
    sensor: str | None = None
    sensor_numbers: list[str | None] = []  # such as b8a; this and `units` have an entry for each band, or none
    units: list[Units | None] = []
    date: Annotated[str, Field(pattern=r"^\d{4}-\d\d-\d\d$")] | None = None
    sun_elevation: float | None = None
    crs: str | None = None  # of the places of the model's spots
    image_bands: list[Annotated[int, Field(ge=0)]] = []  # which light and haze act on, unlike an elevation model
    pansharpen: bool = False
    exclude: list[Exclude] = []  # by bands of the scene itself, which others of its kind have too


class ModelSettings(Spec):
    """All of a model but its classifier."""

    stack: FeatureStack
    origin: TrainingBands
    classes: Annotated[list[MapClass], Field(min_length=2, max_length=MAX_CLASSES)]
    smoothing: Smoothing = Smoothing()
    segmentation: Segmentation | None = None
    rules: list[Rule] = []
    parameters: dict[str, float] = {}
    spacing: Annotated[int, Field(ge=1, le=8)] = 1
    context: bool = False
    guide: Guide | None = None
    training: dict[str, TrainingPixels] = {}  # by the fingerprint of each scene that it learnt from
    min_area: MinArea | None = None
    outputs: Outputs = []
    calibration: Calibration | None = None
    normalize: Literal["auto", "none"] = "none"
    normalized: dict[str, Normalization] = {}  # what was done to each of those, by its fingerprint before

    @property
    def columns(self) -> Columns:
        return self.stack.object_columns() if self.segmentation else self.stack.pixel_columns()

    @property
    def keeps_scores(self) -> bool:
        return self.context or self.smoothing.kind in ("scores", "edges")

    @cached_property
    def unused(self) -> set[int]:
        """The columns that neither the classifier nor a veto reads."""
        hidden = {column for column, part in enumerate(self.columns.parts) if part == "unused"}
        return hidden - {rule.column for rule in self.rules}


@dataclass(frozen=True, eq=False)
class Model:
    settings: ModelSettings
    classifier: Classifier
    context: Classifier | None = None
    spots: Spots | None = None
    applicability: Applicability | None = None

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
        design = self.settings.plain()
        for plain, feature in zip(design["stack"]["features"], self.settings.stack.features, strict=True):
            plain |= {"weights": feature.title} if isinstance(feature, Pretrained) else {}
        header = {"format_version": MODEL_FORMAT, "design": design, "classifier": classifier}
        if self.context:
            header["context"], own = pack_classifier(self.context)
            arrays |= {f"context/{name}": array for name, array in own.items()}
        for prefix, part in (("spots", self.spots), ("applicability", self.applicability)):
            arrays |= {f"{prefix}/{name}": array for name, array in vars(part).items()} if part else {}
        for index, network in self.settings.stack.networks.items():
            arrays |= {f"network{index}/{name}": array for name, array in network.arrays.items()}
        save_archive(Path(absolute(path)), header, arrays, durable=True)


def map_maker(model: Model) -> MapMaker:
    own = model.settings
    return MapMaker(model.classifier, model.context, own.rules, own.smoothing, own.spacing, own.guide, own.keeps_scores)


def vote_key(model: Model) -> str:
    """A fingerprint of all that the votes depend on. Names and colours are no part of it."""
    own = model.settings
    return fingerprint(*_numbers(model.classifier), own.rules, own.keeps_scores, *[own.spacing] * (own.spacing > 1))


def smoothing_key(model: Model) -> str:
    """Likewise, of all that turns votes into the map."""
    return fingerprint(model.settings.smoothing, model.settings.guide, model.context and _numbers(model.context))


def applicability_key(model: Model) -> str:
    return fingerprint(*vars(model.applicability).values()) if model.applicability else ""


def _numbers(classifier: Classifier) -> tuple[dict[str, Any], list[np.ndarray]]:
    header, arrays = pack_classifier(classifier)
    return header, [np.asarray(array, np.float64) for array in arrays.values()]


def pack_classifier(classifier: Classifier) -> Archive:
    settings, arrays = classifier.state()
    return settings, arrays | classifier.scaling._asdict()


def unpack_classifier(classes: int, settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> Classifier:
    from tiledclass.learn.averaged import Averaged
    from tiledclass.learn.baselines import NearestCentre
    from tiledclass.learn.machine import Machine

    if not all(array.dtype.kind in "fiu" and np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds values that are not numbers")
    scaling = Scaling(arrays["offset"].astype(float), arrays["scale"].astype(float))
    if scaling.offset.shape != scaling.scale.shape or scaling.scale.ndim != 1 or not scaling.scale.all():
        raise ValueError("its scaling is not valid")
    kinds: dict[str, type[Machine | Averaged | NearestCentre]] = {
        "svm": Machine,
        "averaged": Averaged,
        "prototypes": NearestCentre,
    }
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
        and {len(settings.origin.units), len(settings.origin.sensor_numbers)} <= {0, bands}
        and max(settings.origin.image_bands, default=0) < bands
        and (
            not model.spots
            or (model.spots.values.shape[1:], model.spots.places.shape) == ((bands,), (len(model.spots.values), 2))
        )
        and (not model.applicability or model.applicability.fits(width))
        and all(len(own.gains) == len(own.offsets) in (0, bands) for own in settings.normalized.values())
        and (not settings.calibration or settings.calibration.fits(len(codes)))
        and all(rule.label < len(codes) and rule.column < width for rule in settings.rules)
        and not (
            settings.segmentation and (settings.smoothing.kind != "none" or settings.context or settings.spacing > 1)
        )
        and (
            settings.guide.fits(bands)
            if settings.guide
            else not settings.context and settings.smoothing.kind != "edges"
        )
        and (not model.context or len(model.context.scaling.scale) == PLANES * len(codes))
    )


def load_model(path: str | Path) -> Model:
    """Read a `model.npz`. Nothing in it is run as code."""
    path = require(absolute(path), "model")
    path = path / "model.npz" if (path / "model.npz").is_file() else path
    header: dict[str, Any] = {}
    try:
        header, arrays = load_archive(path, MAX_BYTES)
        if header["format_version"] not in range(1, MODEL_FORMAT + 1):
            raise ValueError("its format version is unknown")
        settings = ModelSettings.model_validate(header["design"])
        networks = {index: Network(arrays_under(f"network{index}/", arrays)) for index in settings.stack.pretrained()}
        settings = settings.model_copy(update={"stack": settings.stack.model_copy(update={"networks": networks})})
        classes, own = len(settings.classes), arrays_under("context/", arrays)
        context = unpack_classifier(classes, header["context"], own) if settings.context else None
        classifier = unpack_classifier(classes, header["classifier"], arrays)
        spots, near = arrays_under("spots/", arrays), arrays_under("applicability/", arrays)
        model = Model(
            settings, classifier, context, Spots(**spots) if spots else None, Applicability(**near) if near else None
        )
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
    model = load_model(file.path)
    if content_digest([file.path]) != file.digest:
        raise RunError(f"{file.path} changed during the run. Run the same command again.")
    return model
