"""SVM kernels in float64, as training uses them. A kernel is a weighted sum of one or two terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledclass.learn.settings import ClassifierSettings


@dataclass(frozen=True)
class Term:
    """linear: x·y; poly: (γ x·y + r)^p; sigmoid: tanh(γ x·y + r); rbf: exp(-γ‖x-y‖²); sam: exp(-γθ²)."""

    kind: str
    columns: list[int]
    weight: float = 1.0
    gamma: float = 1.0
    coef0: float = 0.0
    degree: int = 3

    def fits(self, width: int) -> bool:
        """Whether it is a kernel at all, and one on rows of this width."""
        known = self.kind in ("linear", "poly", "sigmoid", "rbf", "sam")
        sane = 0 < self.gamma < np.inf and 0 <= self.weight <= 1 and abs(self.coef0) < np.inf
        inside = bool(self.columns) and min(self.columns) >= 0 and max(self.columns) < width
        return known and sane and inside and 1 <= self.degree <= 10

    def embed(self, rows: np.ndarray) -> np.ndarray:
        """The term's own columns; for `sam`, as unit vectors.

        A zero vector gets an axis of its own: it is at 0 to other zero vectors and at 90 degrees to the rest.
        """
        rows = rows[:, self.columns]
        if self.kind != "sam":
            return rows
        length = np.linalg.norm(rows, axis=1, keepdims=True)
        return np.hstack([rows / np.where(length > 0, length, 1), length == 0])

    def compare(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """What no parameter changes: squared distances, squared angles or dot products."""
        a, b = self.embed(a), self.embed(b)
        if self.kind not in ("rbf", "sam"):
            return a @ b.T
        centre = b.mean(axis=0)
        a, b = a - centre, b - centre
        squared = (-2 * a) @ b.T
        squared += np.square(a).sum(axis=1)[:, None]
        squared += np.square(b).sum(axis=1)
        if self.kind == "rbf":
            return np.maximum(squared, 0, out=squared)
        return np.square(2 * np.arcsin(np.sqrt(np.clip(squared / 4, 0, 1))))

    def similarity(self, compared: np.ndarray) -> np.ndarray:
        if self.kind == "linear":
            return compared
        if self.kind == "poly":
            return (self.gamma * compared + self.coef0) ** self.degree
        if self.kind == "sigmoid":
            return np.tanh(self.gamma * compared + self.coef0)
        values = compared * -self.gamma
        np.exp(np.maximum(values, -60, out=values), out=values)  # denormals are slow and change nothing
        if self.weight != 1:
            values *= self.weight
        return values


def gram(terms: Sequence[Term], a: np.ndarray, b: np.ndarray) -> np.ndarray:
    out = np.zeros((len(a), len(b)))
    for start in range(0, len(a), 512):  # so that no temporary is as large as the matrix
        for term in terms:
            out[start : start + 512] += term.similarity(term.compare(a[start : start + 512], b))
    return out


def untuned_terms(settings: ClassifierSettings, parts: Sequence[str]) -> list[Term]:
    """The kernel's terms over columns of the given parts. A composite that lacks a part is its other term."""
    if settings.kernel == "composite":
        kinds = {"spectral": settings.spectral_kernel, "spatial": settings.spatial_kernel}
        terms = [Term(kind, [i for i, p in enumerate(parts) if p == part]) for part, kind in kinds.items()]
        return [term for term in terms if term.columns]
    coef0 = float(settings.kernel == "poly") if settings.coef0 is None else settings.coef0
    columns = [i for i, part in enumerate(parts) if part != "unused"]
    return [Term(settings.kernel, columns, coef0=coef0, degree=settings.degree)]


def tuned_terms(terms: Sequence[Term], cell: Mapping[str, float]) -> list[Term]:
    if len(terms) == 1:
        return [replace(terms[0], gamma=cell.get("gamma", 1.0))]
    return [
        replace(terms[0], gamma=cell["gamma"], weight=cell["mu"]),
        replace(terms[1], gamma=cell["gamma_spatial"], weight=1 - cell["mu"]),
    ]
