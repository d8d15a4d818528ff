"""From samples to a classifier: scale, tune, fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tiledclass.learn.baselines import fit_baseline
from tiledclass.learn.classifier import Classifier
from tiledclass.learn.kernels import Term, tuned_terms, untuned_terms
from tiledclass.learn.machine import Machine
from tiledclass.learn.scaling import Scaling, learn_scaling
from tiledclass.learn.search.cross_validation import CrossValidation, Mapper, SearchSamples, search
from tiledclass.learn.search.grid import Cell, SearchGrid
from tiledclass.learn.search.record import SearchRecord
from tiledclass.learn.settings import ClassifierSettings
from tiledclass.learn.solver import fit_machine


class Tuning(NamedTuple):
    cell: Cell
    record: SearchRecord | None  # None if there was nothing to choose

    def advice(self) -> list[str]:
        return [
            f"The best {name}, {self.cell[name]:g}, is on the edge of the search grid. "
            f"Give {name} a list that goes further to see whether that helps."
            for name in (self.record["on_edge"] if self.record else [])
        ]


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Labels run from 0 with none missing."""

    settings: ClassifierSettings
    samples: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    parts: Sequence[str]
    seed: int

    @property
    def terms(self) -> list[Term]:
        return untuned_terms(self.settings, self.parts)

    @property
    def pairwise(self) -> bool:
        return self.settings.multiclass == "one_against_one"

    @cached_property
    def scaling(self) -> Scaling:
        angular = [c for term in self.terms if term.kind == "sam" for c in term.columns]
        return learn_scaling(self.samples, self.settings.scaling, angular if self.settings.method == "svm" else [])

    def tune(self, search_samples: Callable[[], SearchSamples], mapper: Mapper) -> Tuning:
        """`search_samples` is called only if there is a choice."""
        if self.settings.method != "svm":
            return Tuning({}, None)
        rows = self.scaling.rows(self.samples)
        grid = SearchGrid(self.settings, self.terms, rows)
        usual = min(grid.coarse(), key=grid.distance_from_usual)
        if len(grid.coarse()) > 1 or len(grid.mixes(usual)) > 1:
            chosen, folds, independent = search_samples()
            labels = self.labels[chosen]
            if folds := [(train, test) for train, test in folds if np.ptp(labels[train]) and len(test)]:
                data = (rows[chosen], labels, self.weights[chosen])
                return Tuning(
                    *search(CrossValidation(*data, self.terms, folds, self.pairwise, independent), grid, mapper)
                )
        return Tuning(usual, None)

    def fit(self, cell: Cell) -> tuple[Classifier, list[str]]:
        """The classifier, and what the user should be told."""
        settings = self.settings
        if settings.method == "svm":
            return self.fit_svm(cell)
        columns = sorted(c for term in self.terms for c in term.columns)
        data = (self.samples, self.labels, self.scaling)
        return fit_baseline(settings.method, *data, columns, settings.clusters, self.seed), []

    def fit_svm(self, cell: Cell) -> tuple[Machine, list[str]]:
        terms = tuned_terms(self.terms, cell)
        return fit_machine(self.samples, self.labels, self.weights, self.scaling, terms, cell["C"], self.pairwise)


def balanced_weights(labels: np.ndarray) -> np.ndarray:
    sizes = np.bincount(labels)
    return (len(labels) / (np.count_nonzero(sizes) * np.maximum(sizes, 1)))[labels]
