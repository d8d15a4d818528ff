"""Rules that forbid a class, whatever the classifier says."""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from tiledclass.spec import Spec


class Veto(Spec):
    """Forbids a class wherever a feature passes a bound. The best of the other classes then wins."""

    target: Annotated[int | str, Field(alias="class")]
    """The class, by label value, name or code."""
    feature: str
    """A feature's name, or a channel such as `ndvi`. For objects, its mean."""
    above: float | None = None
    """Veto where the feature is over this."""
    below: float | None = None
    """Veto where the feature is under this."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.above is None and self.below is None:
            raise ValueError("needs a bound; give above or below")
        return self


class Rule(Spec):
    """A veto with its class and feature found."""

    label: Annotated[int, Field(ge=0)]
    column: Annotated[int, Field(ge=0)]
    above: float | None = None
    below: float | None = None


def barred(rules: Sequence[Rule], classes: int, planes: np.ndarray, pixels: np.ndarray) -> np.ndarray | None:
    """(class, pixel); None without rules. Where every class is vetoed, none is."""
    if not rules:
        return None
    out = np.zeros((classes, len(pixels)), bool)
    for rule in rules:
        values = planes[rule.column, pixels]
        if rule.above is not None:
            out[rule.label] |= values > rule.above
        if rule.below is not None:
            out[rule.label] |= values < rule.below
    return out & ~out.all(axis=0)
