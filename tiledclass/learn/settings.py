"""The `classifier` block of a recipe."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field

from tiledclass.spec import Fraction, Positive, Spec, auto_or_list


def _balanced_or_mapping(value: Any) -> Any:
    return {str(key): weight for key, weight in value.items()} if isinstance(value, dict) else value


_Search = BeforeValidator(auto_or_list)
Positives = Annotated[Annotated[list[Positive], Field(min_length=1, max_length=64)] | None, _Search]
Fractions = Annotated[Annotated[list[Fraction], Field(min_length=1, max_length=64)] | None, _Search]


class ClassifierSettings(Spec):
    """The classifier. C, the gammas and mu each take a number, a list to search, or `auto`."""

    method: Literal["svm", "min_distance", "max_likelihood", "kmeans"] = "svm"
    """The SVM, or one of the papers' baselines."""
    kernel: Literal["linear", "poly", "rbf", "sigmoid", "sam", "composite"] = "rbf"
    """The SVM's kernel."""
    C: Positives = None
    """Cost of a misclassified sample. Default: `auto`."""
    gamma: Positives = None
    """Kernel scale, on scaled features. Default: `auto`."""
    gamma_spatial: Positives = None
    """Scale of the composite's spatial part. Default: `gamma` if that is given, else `auto`."""
    mu: Fractions = None
    """Weight of the composite's spectral part. Default: `auto`."""
    spectral_kernel: Literal["rbf", "sam"] = "rbf"
    """Kernel of the composite's spectral part."""
    spatial_kernel: Literal["rbf", "sam"] = "rbf"
    """Kernel of the composite's spatial part."""
    degree: Annotated[int, Field(ge=1, le=10)] = 3
    """Power of `poly`."""
    coef0: Annotated[float, Field(ge=-1e3, le=1e3)] | None = None
    """The constant r. Default: 1 for `poly`, 0 for `sigmoid`."""
    multiclass: Literal["one_against_one", "one_against_rest"] = "one_against_one"
    """How two-class SVMs combine."""
    class_weight: Annotated[Literal["balanced"] | dict[str, Positive] | None, BeforeValidator(_balanced_or_mapping)] = (
        None
    )
    """`balanced`, or a factor on C by class name or code."""
    scaling: Literal["standard", "minmax", "none"] = "standard"
    """Learnt from training samples. Features under `sam` are scaled but never shifted."""
    folds: Annotated[int, Field(ge=2, le=20)] = 3
    """Cross-validation folds of the search."""
    search_samples: Annotated[int, Field(ge=20, le=8000)] = 3000
    """Most samples that the search uses."""
    clusters: Annotated[int, Field(ge=2, le=5000)] | None = None
    """Clusters of `kmeans`. Default: one for each class."""
    bare: ClassVar[str] = "method"
