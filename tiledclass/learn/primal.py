"""An SVM that is held to a given number of vectors, so that any number of samples costs a pixel the same.

The vectors are k-means centres of the samples. In their Nyström basis the kernel machine is a linear one, which
Newton's method solves in the primal: one machine for each class against the rest, with a squared hinge loss.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from tiledclass.learn.kernels import Term, gram
from tiledclass.learn.machine import Machine
from tiledclass.learn.scaling import Scaling

NEWTON_STEPS = 12
LEAST_GAIN = 0.05  # share of a class's loss that a step must take off to earn another
CURVATURE_ROWS = 8  # for each vector
ROWS = 2048  # of samples at a time, which keeps temporaries in the cache
_STEP_SIZES = (2.0, 1.4, 1.0, 0.7, 0.45, 0.25, 0.1, 0.01, 0.0)


def fit_primal(
    rows: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    scaling: Scaling,
    terms: Sequence[Term],
    C: float,
    count: int,
) -> Machine:
    """`rows` are scaled samples. Labels run from 0 with none missing."""
    vectors = _centres(rows, labels, sorted({c for term in terms for c in term.columns}), count)
    strengths, axes = np.linalg.eigh(gram(terms, vectors, vectors))
    kept = strengths > max(1e-6 * strengths[-1], 1e-12)  # the rest is rounding, or a kernel that is not definite
    basis = axes[:, kept] / np.sqrt(strengths[kept])
    roots = np.sqrt(weights).astype(np.float32)
    signs = np.where(labels == np.arange(labels.max() + 1)[:, None], 1, -1).astype(np.float32)
    solution = _solve(_embedded(rows, roots, terms, vectors, basis), roots, signs, C)
    # Explicit zeros stay, as every decision must list a vector.
    coefficients = sparse.csr_array(np.ones((len(signs), len(vectors))))
    coefficients.data[:] = (solution[:, :-1] @ basis.T).ravel()
    return Machine(
        scaling, len(signs), terms, vectors, coefficients, solution[:, -1].copy(), pairwise=False, rechecks=False
    )


def _centres(rows: np.ndarray, labels: np.ndarray, columns: list[int], count: int) -> np.ndarray:
    """Three rounds of k-means on some of the rows. Each class gives a first centre, however rare it is."""
    order = np.random.default_rng(0).permutation(len(rows))
    firsts = np.unique(labels[order], return_index=True)[1]
    rows = rows[np.r_[order[firsts], np.delete(order, firsts)][: 30 * count]]
    centres, points = rows[:count], rows[:, columns].astype(np.float32)
    for _ in range(3):
        own = centres[:, columns].astype(np.float32)
        half_norms = np.square(own).sum(axis=1) / 2
        nearest = np.concatenate([(points[piece] @ own.T - half_norms).argmax(axis=1) for piece in _pieces(len(rows))])
        sizes = np.bincount(nearest)
        centres = (
            np.column_stack([np.bincount(nearest, column) for column in rows.T])[sizes > 0] / sizes[sizes > 0, None]
        )
    return centres


def _pieces(count: int) -> list[slice]:
    return [slice(start, start + ROWS) for start in range(0, count, ROWS)]


def _embedded(
    rows: np.ndarray, roots: np.ndarray, terms: Sequence[Term], vectors: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Each row in the basis, with a last column for the intercept, and times the root of its weight."""
    out = np.ones((len(rows), basis.shape[1] + 1), np.float32)
    vectors, basis = vectors.astype(np.float32), basis.astype(np.float32)
    for piece in _pieces(len(rows)):
        first, *others = (term.similarity(term.compare(rows[piece].astype(np.float32), vectors)) for term in terms)
        out[piece, :-1] = sum(others, first) @ basis
        out[piece] *= roots[piece, None]
    return out


def _curvature(rows: np.ndarray, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The sum of the chosen rows' outer products, from a sample of them. It steers the steps, and not their goal."""
    indices = np.flatnonzero(chosen)
    some = rows[np.sort(rng.permutation(indices)[: max(ROWS, CURVATURE_ROWS * rows.shape[1])])]
    return (some.T @ some).astype(float) * (len(indices) / max(len(some), 1))


def _solve(rows: np.ndarray, roots: np.ndarray, signs: np.ndarray, C: float) -> np.ndarray:
    """For each class the w that minimises ‖w‖² / 2C + Σ max(0, root - sign w·row)², by damped Newton steps."""
    rng = np.random.default_rng(0)
    whole = _curvature(rows, np.ones(len(rows), bool), rng)
    # No less than the rounding of float32 sums, or a large C would leave the matrix indefinite.
    ridge = np.eye(len(whole)) * (penalty := max(1 / (2 * C), 1e-8 * whole.diagonal().max()))
    solution, slack = np.zeros((len(signs), len(whole))), np.tile(roots, (len(signs), 1))
    moving = np.arange(len(signs))
    for count in range(NEWTON_STEPS):
        pulls = np.maximum(slack[moving], 0) * signs[moving]
        slopes = sum(pulls[:, piece] @ rows[piece] for piece in _pieces(len(rows))) - penalty * solution[moving]
        if count:
            pairs = zip(slack[moving], slopes, strict=True)
            steps = np.array([np.linalg.solve(_curvature(rows, own > 0, rng) + ridge, slope) for own, slope in pairs])
        else:  # every sample is inside every margin
            steps = np.linalg.solve(whole + ridge, slopes.T).T
        changes = signs[moving] * (rows @ steps.T.astype(np.float32)).T
        gains = []
        for index, step, change in zip(moving, steps, changes, strict=True):
            losses = [
                penalty * np.square(solution[index] + size * step).sum()
                + np.square(np.maximum(slack[index] - size * change, 0)).sum()
                for size in _STEP_SIZES
            ]
            size = _STEP_SIZES[int(np.argmin(losses))]
            solution[index] += size * step
            slack[index] -= size * change
            gains.append(min(losses) < (1 - LEAST_GAIN) * losses[-1])
        if not len(moving := moving[gains]):
            break
    return solution
