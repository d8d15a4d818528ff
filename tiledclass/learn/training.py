"""From samples to a classifier: scale, tune, fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tiledclass.learn.baselines import fit_baseline
from tiledclass.learn.classifier import Classifier
from tiledclass.learn.grid import Cell, Grid
from tiledclass.learn.kernels import Term, tuned_terms, untuned_terms
from tiledclass.learn.scaling import learn_scaling
from tiledclass.learn.search import Contest, Mapper, Trial, search
from tiledclass.learn.settings import ClassifierSettings
from tiledclass.learn.solver import fit_machine


@dataclass(eq=False)
class Lesson:
    """One training set. Labels run from 0 with none missing."""

    settings: ClassifierSettings
    samples: np.ndarray
    labels: np.ndarray
    weights: np.ndarray
    parts: Sequence[str]
    seed: int
    cell: Cell = field(default_factory=dict)
    record: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        self.terms: list[Term] = untuned_terms(self.settings, self.parts)
        angular = [c for term in self.terms if term.kind == "sam" for c in term.columns]
        svm = self.settings.method == "svm"
        self.scaling = learn_scaling(self.samples, self.settings.scaling, angular if svm else [])
        self.pairwise = self.settings.multiclass == "one_against_one"

    def tune(self, trial: Callable[[], Trial], mapper: Mapper) -> None:
        """`trial` is called only if there is a choice."""
        if self.settings.method != "svm":
            return
        rows = self.scaling.rows(self.samples)
        grid = Grid(self.settings, self.terms, rows)
        self.cell = min(grid.coarse(), key=grid.oddness)
        if len(grid.coarse()) > 1 or len(grid.mixes(self.cell)) > 1:
            chosen, folds, independent = trial()
            labels = self.labels[chosen]
            if folds := [(train, test) for train, test in folds if np.ptp(labels[train]) and len(test)]:
                weights = self.weights[chosen]
                contest = Contest(rows[chosen], labels, weights, self.terms, folds, self.pairwise, independent)
                self.cell, self.record = search(contest, grid, mapper)

    def fit(self) -> tuple[Classifier, list[str]]:
        """The classifier, and what the user should be told."""
        settings, data = self.settings, (self.samples, self.labels)
        if settings.method != "svm":
            columns = sorted(c for term in self.terms for c in term.columns)
            return fit_baseline(settings.method, *data, self.scaling, columns, settings.clusters, self.seed), []
        terms = tuned_terms(self.terms, self.cell)
        return fit_machine(*data, self.weights, self.scaling, terms, self.cell["C"], self.pairwise)

    def advice(self) -> list[str]:
        return [
            f"The best {name}, {self.cell[name]:g}, is on the edge of the search grid. "
            f"Give {name} a list that goes further to see whether that helps."
            for name in (self.record["on_edge"] if self.record else [])
        ]


def balanced_weights(labels: np.ndarray) -> np.ndarray:
    sizes = np.bincount(labels)
    return (len(labels) / (np.count_nonzero(sizes) * np.maximum(sizes, 1)))[labels]
