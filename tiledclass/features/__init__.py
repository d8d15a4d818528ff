"""Feature kinds: one file each, listed here."""

from typing import TYPE_CHECKING, Annotated, Any, Union

from pydantic import BeforeValidator, Field

from tiledclass.features.base import Default, Feature
from tiledclass.features.gabor import Gabor
from tiledclass.features.gradient import Gradient
from tiledclass.features.haar import Haar
from tiledclass.features.haralick.feature import Haralick
from tiledclass.features.hybrid_median import HybridMedian
from tiledclass.features.local_mean import LocalMean
from tiledclass.features.morphology import Morphology
from tiledclass.features.normalized_difference import NormalizedDifference
from tiledclass.features.pretrained.feature import Pretrained
from tiledclass.features.shape.descriptors import Shape
from tiledclass.features.shape.zernike import Zernike
from tiledclass.features.spectral import Spectral
from tiledclass.spec import canonical

KINDS: tuple[type[Feature], ...] = (
    Default,
    Spectral,
    NormalizedDifference,
    LocalMean,
    Haralick,
    HybridMedian,
    Morphology,
    Gradient,
    Gabor,
    Haar,
    Pretrained,
    Zernike,
    Shape,
)


def _with_kind(value: Any) -> Any:
    value = Feature.shorthand(value)
    if not isinstance(value, dict):
        return value
    return dict(("kind", canonical(str(v))) if canonical(str(key)) == "kind" else (key, v) for key, v in value.items())


if TYPE_CHECKING:
    AnyFeature = Feature
else:
    AnyFeature = Annotated[Union[KINDS], Field(discriminator="kind"), BeforeValidator(_with_kind)]  # noqa: UP007
