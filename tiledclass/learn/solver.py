"""Training an SVM with scikit-learn, one two-class problem at a time, in bounded memory."""

import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tiledclass.learn.kernels import Term, gram
from tiledclass.learn.machine import Machine
from tiledclass.learn.scaling import Scaling

MAX_GRAM = 6000  # rows of a kernel matrix held at once: 288 MB
TOLERANCE = 1e-3  # libsvm's own


class Solution(NamedTuple):
    members: np.ndarray
    coefficients: np.ndarray
    intercept: float
    problem: str | None


def fit_svc(rows: np.ndarray, labels: np.ndarray, weights: np.ndarray, **options: object) -> Any:
    # A second of imports, which predicting and resuming never need.
    from sklearn import config_context
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.svm import SVC

    # Not catch_warnings, which is unsafe among threads. Callers read fit_status_ instead.
    warnings.filterwarnings("ignore", "Solver terminated early", ConvergenceWarning)
    with config_context(assume_finite=True, skip_parameter_validation=True):
        return SVC(random_state=0, **options).fit(rows, labels, sample_weight=weights)


def _solve(terms: Sequence[Term], rows: np.ndarray, positive: np.ndarray, weights: np.ndarray, C: float) -> Solution:
    term = terms[0]
    options: dict[str, object] = {"kernel": "precomputed"}
    if _is_native(terms):
        options = {"kernel": term.kind, "gamma": term.gamma, "coef0": term.coef0, "degree": term.degree}
    data = rows[:, term.columns] if _is_native(terms) else gram(terms, rows, rows)
    # The positive class goes first, as in libsvm's own pairs; scikit-learn then flips the signs.
    svc = fit_svc(data, ~positive, weights, C=C, max_iter=max(1_000_000, 200 * len(rows)), **options)
    problem = "The SVM stopped before it converged; lower classifier.C." if svc.fit_status_ else None
    return Solution(svc.support_, -svc.dual_coef_[0], -svc.intercept_[0], problem)


def _is_native(terms: Sequence[Term]) -> bool:
    return len(terms) == 1 and terms[0].kind != "sam"


def _solve_large(
    terms: Sequence[Term], rows: np.ndarray, positive: np.ndarray, weights: np.ndarray, C: float
) -> Solution:
    """libsvm lacks our kernels and the whole matrix is too large, so solve on a working set.

    Samples inside the margin join the support vectors until none is left, which is the full solution. If
    the support vectors alone would outgrow the matrix, the samples are thinned evenly: keeping only the
    hard ones would fit their noise.
    """
    # Each class spreads evenly along this order, so any prefix is a stratified sample.
    place = np.zeros(len(rows))
    for side in (positive, ~positive):
        place[side] = np.random.default_rng(0).permutation(side.sum()) / side.sum()
    pool = np.argsort(place, kind="stable")
    working, problem = pool[:MAX_GRAM], None
    for attempt in range(30):
        found = _solve(terms, rows[working], positive[working], weights[working], C)
        support = working[found.members]
        if attempt == 0 and len(support) * len(pool) > 0.8 * MAX_GRAM**2:
            pool = pool[: max(MAX_GRAM, int(0.8 * MAX_GRAM**2 / len(support)))]
            problem = (
                "Some classes overlap so much that their support vectors would not fit in memory, so they were "
                "trained on a share of their samples. The rbf kernel has no such limit."
            )
        rest = pool[~np.isin(pool, support)]
        pieces = np.array_split(rest, len(rest) // 1000 + 1)
        decisions = np.concatenate([gram(terms, rows[p], rows[support]) @ found.coefficients for p in pieces])
        margins = (decisions + found.intercept) * np.where(positive[rest], 1, -1)
        if not (margins[~np.isin(rest, working)] < 1 - 10 * TOLERANCE).any():
            break
        # Violators first, in even order; then those nearest to becoming one.
        wanted = np.argsort(np.maximum(margins, 1), kind="stable")
        working = np.r_[support, rest[wanted[: MAX_GRAM - len(support)]]]
    else:
        problem = problem or "The SVM stopped before it converged; lower labels.samples."
    return Solution(support, found.coefficients, found.intercept, problem or found.problem)


def fit_machine(
    samples: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    scaling: Scaling,
    terms: Sequence[Term],
    C: float,
    pairwise: bool,
) -> tuple[Machine, list[str]]:
    """Labels run from 0 with none missing. Gives the machine, and what the user should be told."""
    rows, classes = scaling.rows(samples), int(labels.max()) + 1
    by_class = [np.flatnonzero(labels == c) for c in range(classes)]
    if pairwise:
        tasks = [(i, np.r_[by_class[i], by_class[j]]) for i, j in combinations(range(classes), 2)]
    else:
        tasks = [(c, np.arange(len(labels))) for c in range(classes)]
    solutions = []
    for positive, chosen in tasks:
        solve = _solve if _is_native(terms) or len(chosen) <= MAX_GRAM else _solve_large
        found = solve(terms, rows[chosen], labels[chosen] == positive, weights[chosen], C)
        solutions.append(found._replace(members=chosen[found.members]))
    support, members = np.unique(np.concatenate([s.members for s in solutions]), return_inverse=True)
    starts = np.cumsum([0] + [len(s.members) for s in solutions])
    values = np.concatenate([s.coefficients for s in solutions])
    coefficients = sparse.csr_array((values, members, starts), shape=(len(tasks), len(support)))
    coefficients.sort_indices()
    intercepts = np.array([s.intercept for s in solutions])
    machine = Machine(scaling, classes, terms, rows[support], coefficients, intercepts, pairwise)
    return machine, sorted({s.problem for s in solutions if s.problem})
