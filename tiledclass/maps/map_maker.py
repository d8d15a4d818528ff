"""From features to each pixel's class: votes, the context SVM, and smoothing.

With a spacing, the scene is cut into squares and one pixel of each is classified. Votes are kept by square.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tiledclass.features.base import trim
from tiledclass.features.spacing import by_squares, spread
from tiledclass.learn.classifier import Classifier, batches
from tiledclass.maps.context import CONTEXT_HALO, context_features
from tiledclass.maps.edges import REACH, Guide, best_of, interpolate, smooth_along_edges, without_specks
from tiledclass.maps.smoothing import INVALID, Smoothing, confidence
from tiledclass.maps.veto import Rule, barred
from tiledclass.tiling.tiles import Box

Read = Callable[[Box], np.ndarray]


@dataclass(frozen=True, eq=False)
class MapMaker:
    classifier: Classifier
    context: Classifier | None
    rules: Sequence[Rule]
    smoothing: Smoothing
    spacing: int
    guide: Guide | None  # where edges or context need one
    keeps_scores: bool  # votes are every class's score, or else the class and its confidence

    @property
    def planes(self) -> int:
        return self.classifier.classes if self.keeps_scores else 2

    @property
    def votes_are_the_map(self) -> bool:
        return self.spacing == 1 and self.smoothing.kind == "none" and not self.context

    @property
    def halo(self) -> int:
        """In squares: how far the votes reach that decide a pixel."""
        own = REACH + 2 if self.smoothing.kind == "edges" else -(-self.smoothing.halo // self.spacing)
        return own + CONTEXT_HALO * bool(self.context)

    def vote(self, cube: np.ndarray, wanted: np.ndarray | None = None) -> np.ndarray:
        """Int16 (plane, ...) for the features (feature, ...) of squares or objects. Those not wanted are INVALID."""
        planes, valid = np.ascontiguousarray(cube).reshape(len(cube), -1), ~np.isnan(cube[0])
        pixels = np.flatnonzero(valid if wanted is None else valid & wanted)
        votes = np.full((self.planes, valid.size), INVALID, np.int16)
        if len(pixels):
            vetoed = barred(self.rules, self.classifier.classes, planes, pixels)
            if self.keeps_scores:
                _put_scores(self.classifier, planes, pixels, vetoed, votes)
            else:
                winner, margin = self.classifier.decide(planes, pixels, vetoed)
                votes[:, pixels] = winner, confidence(margin)
        return votes.reshape(-1, *valid.shape)

    def colors(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The guide's colours of the pixels (band, y, x) of whole squares, and of the squares."""
        colors = self.guide.colors(values) if self.guide else values[:1]
        return colors, by_squares(colors, ~np.isnan(values[0]), self.spacing)

    def decide(self, box: Box, read_votes: Read, read_scene: Read) -> np.ndarray:
        """(class, confidence) of a box of pixels. Votes are read by boxes of squares."""
        squares = box.squares(self.spacing)
        votes = read_votes(outer := squares.padded(self.halo))
        if self.spacing == 1 and not self.guide:
            return self.smoothing.apply(votes)
        colors, square_colors = self.colors(read_scene(pixels := outer.scaled(self.spacing)))
        if self.context:
            votes, outer = _in_context(self.context, votes, square_colors), outer.padded(-CONTEXT_HALO)
            square_colors = trim(square_colors, CONTEXT_HALO)
        if self.smoothing.kind == "edges":
            scores = smooth_along_edges(np.maximum(votes, 0).astype(np.float32), square_colors)
            if self.rules:
                scores[trim(votes, REACH) == 0] = 0
            near = squares.padded(1).scaled(self.spacing)
            own, around = colors[:, *near.within(pixels)], trim(square_colors, REACH)
            decided = np.where(
                np.isnan(own[0]), INVALID, interpolate(scores[:, 1:, 1:], around[:, 1:, 1:], own, self.spacing)
            )
            # Lines one pixel wide can be mapped only where every pixel is classified.
            return (without_specks(decided) if self.spacing > 1 else trim(decided, 1))[:, *box.within(near.padded(-1))]
        if self.keeps_scores and self.smoothing.kind != "scores":
            votes = best_of(votes.astype(np.float32))
        near = box.padded(self.smoothing.halo)
        votes = votes[:, *near.squares(self.spacing).within(outer)]
        votes = spread(votes, self.spacing, (near.top, near.left), np.empty((len(votes), *near.shape), np.int16))
        return self.smoothing.apply(np.where(np.isnan(colors[0][near.within(pixels)]), INVALID, votes))


def _put_scores(
    classifier: Classifier, planes: np.ndarray, pixels: np.ndarray, vetoed: np.ndarray | None, out: np.ndarray
) -> None:
    """With vetoes, 0 marks a vetoed class and no other."""
    for batch in batches(len(pixels), classifier.classes):
        scores, own = confidence(classifier.margins(planes, pixels[batch])), pixels[batch]
        unbroken = own[-1] - own[0] == len(own) - 1
        out[:, slice(own[0], own[-1] + 1) if unbroken else own] = (
            scores if vetoed is None else np.where(vetoed[:, batch], 0, np.maximum(scores, 1))
        )


def _in_context(context: Classifier, votes: np.ndarray, colors: np.ndarray) -> np.ndarray:
    features, own = context_features(votes, colors), trim(votes, CONTEXT_HALO).copy()
    flat = own.reshape(len(own), -1)
    vetoed = (flat == 0).take(places := np.flatnonzero(flat[0] != INVALID), axis=1)
    _put_scores(context, features.reshape(len(features), -1), places, vetoed, flat)
    return own
