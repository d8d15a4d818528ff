"""Training the context SVM of each model, on that model's own scores round its own samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tiledclass.io.files import fingerprint
from tiledclass.io.stores.archive import Archive
from tiledclass.learn.classifier import arrays_under
from tiledclass.learn.kernels import Term
from tiledclass.learn.primal import fit_primal
from tiledclass.learn.sampling import position_hash, thin
from tiledclass.learn.scaling import learn_scaling
from tiledclass.maps.context import CONTEXT_HALO, PLANES, context_features
from tiledclass.maps.smoothing import CERTAIN
from tiledclass.model import Model, map_maker, pack_classifier, unpack_classifier, vote_key
from tiledclass.plan.job import Job
from tiledclass.stages.cube import Cube, at_points
from tiledclass.stages.neighbourhoods import neighbourhoods

BLOCK = 64  # samples come in blocks, as each needs its surroundings classified
BLOCKS, BLOCKS_OF_A_CLASS = 200, 20
MOST_SAMPLES = 10_000
LINE_WEIGHT = 0.3
VECTORS, GAMMA, COST = 96, 0.4, 8.0  # gamma is over the number of features


def add_context(
    job: Job,
    models: Sequence[Model],
    cubes: Sequence[Cube],
    samples: np.ndarray,
    shares: Sequence[np.ndarray],
    weights: Sequence[np.ndarray],
    number: int,
) -> list[Model]:
    """`shares` marks the samples that each model may learn from, and `weights` has theirs. `number` names the work."""

    def fit() -> Archive:
        chosen = np.zeros((len(samples), len(models)), bool)
        for column, share in zip(chosen.T, shares, strict=True):
            column[np.flatnonzero(share)[_choose(samples[share])]] = True
        used = chosen.any(axis=1)
        rows = at_points(job, "context", _features, models, cubes, samples[used], chosen[used])
        tasks = []
        for index, (share, own_weights) in enumerate(zip(shares, weights, strict=True)):
            labels = samples["label"][chosen[:, index]].astype(np.int64)
            # Each class keeps its whole weight, whichever blocks were chosen.
            totals = np.bincount(samples["label"][share], own_weights) / own_weights.sum() * len(labels)
            tasks.append((rows[chosen[used, index], index], labels, (totals / np.bincount(labels))[labels]))
        fitted = job.engine.map(_fit, None, tasks)
        arrays = {f"{index}/{name}": array for index, own in enumerate(fitted) for name, array in own[1].items()}
        return {"machines": [own[0] for own in fitted]}, arrays

    key = fingerprint(
        [vote_key(own) for own in models], models[0].settings.guide, [c.key for c in cubes], samples, shares, weights
    )
    with job.stage("context"):
        header, arrays = job.cached(job.folder.work / f"context{number or ''}.npz", key, fit)
    return [
        replace(model, context=unpack_classifier(len(model.classes), own, arrays_under(f"{index}/", arrays)))
        for index, (model, own) in enumerate(zip(models, header["machines"], strict=True))
    ]


def _choose(samples: np.ndarray) -> np.ndarray:
    keys = position_hash(samples["scene"], samples["y"] // BLOCK, samples["x"] // BLOCK, 0)
    chosen = keys <= np.unique(keys)[:BLOCKS][-1]
    for label in np.unique(samples["label"]):
        own = samples["label"] == label
        chosen |= own & (keys <= np.unique(keys[own])[:BLOCKS_OF_A_CLASS][-1])
    return np.flatnonzero(chosen)[thin(samples["label"][chosen], samples["key"][chosen], MOST_SAMPLES)]


def _features(shared: tuple[Sequence[Model], Cube], task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """(point, model, feature), where the model has chosen the point."""
    (models, cube), (points, chosen) = shared, task
    makers, settings = [map_maker(model) for model in models], models[0].settings
    out = np.zeros((*chosen.shape, PLANES * len(settings.classes)), np.float32)
    for group, near in neighbourhoods(cube, points, settings.spacing, CONTEXT_HALO, models):
        squares, colors = near.box.squares(settings.spacing), makers[0].colors(near.scene(near.box))[1]
        inner = squares.padded(-CONTEXT_HALO)
        for index, maker in enumerate(makers):
            if len(own := group[chosen[group, index]]):
                features = context_features(near.votes(maker, points[own], squares), colors)
                y, x = points["y"][own] // maker.spacing - inner.top, points["x"][own] // maker.spacing - inner.left
                out[own, index] = features[:, y, x].T
    return out


def _fit(_: None, task: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Archive:
    rows, labels, weights = task
    # Labels may show no thin line. Light copies show one: a less certain pixel among other samples' surroundings.
    rng, own = np.random.default_rng(0), 2 * (labels.max() + 1)
    copies = rows[rng.permutation(len(rows))][::4]
    copies[:, :own] = CERTAIN / 2 + (rows[::4, :own] - CERTAIN / 2) * rng.uniform(0.3, 1, (len(copies), 1))
    rows, labels = np.vstack([rows, copies]), np.r_[labels, labels[::4]]
    weights = np.r_[weights, LINE_WEIGHT * weights[::4]]
    scaling, term = (
        learn_scaling(rows, "standard"),
        Term("rbf", list(range(rows.shape[1])), gamma=GAMMA / rows.shape[1]),
    )
    count = max(VECTORS, min(8 * (labels.max() + 1), 512))
    return pack_classifier(fit_primal(scaling.rows(rows), labels, weights, scaling, [term], COST, count))
