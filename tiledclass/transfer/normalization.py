"""Deciding whether a scene's values have shifted from those that a model knows, and undoing the shift."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from tiledclass.spec import Spec
from tiledclass.transfer.mixture import (
    Mixture,
    best_shift,
    fit_as_it_is,
    fit_with_own_shares,
    known_share,
    learn_mixture,
)

SPOTS = 4096  # pixels that a model keeps
LEAST_OVERLAP = 150  # of those
LEAST_CORRELATION = 0.3  # below it, the pixels at one place are not the same ground
LEAST_SHIFT = 0.15  # in standard deviations of a band
# In log likelihood for each band. On the aerial sites of docs/accuracy.md, other cover stays under it.
EVIDENCE = 0.5
KNOWN = 0.25  # a scene with this share of known colours has not shifted, though the rest be clouds
QUANTILES = [2, 16, 50, 84, 98]
MOST_BANDS = 8  # that the mixture describes
GAIN_SPREAD = 5  # no change of sensor settings or season sets the bands' gains further apart

Method = Literal["none", "calibration", "overlap", "distribution"]
_DONE = {
    "calibration": "Its values were corrected for the sun's height and distance, from the two products' metadata.",
    "overlap": "Its values were matched to the model's scene, on the pixels that changed least where the two overlap.",
    "distribution": "Its colours seem to have shifted from the model's, so each band was scaled to match "
    "them. That is an estimate from the colours alone, so look at the map.",
}


class Normalization(Spec):
    """Each band was multiplied by its gain, and its offset was added."""

    method: Method = "none"
    description: str
    gains: list[float] = []
    offsets: list[float] = []

    @classmethod
    def of(cls, method: Method, gains: np.ndarray, offsets: np.ndarray) -> "Normalization":
        gains, offsets = (np.array([float(f"{value:.6g}") for value in own]) for own in (gains, offsets))
        return cls(method=method, description=_DONE[method], gains=gains.tolist(), offsets=offsets.tolist())


def unchanged(why: str) -> Normalization:
    return Normalization(description=f"Its values were left as they are: {why}.")


@dataclass(frozen=True, eq=False)
class Spots:
    """Random pixels of the scenes that a model learnt from."""

    values: np.ndarray  # (spot, band)
    places: np.ndarray  # (spot, 2): x and y on the ground, or else column and row


def from_overlap(known: np.ndarray, own: np.ndarray) -> np.ndarray | None:
    """Gains and offsets (2, band) from the same places (spot, band) in both scenes; None if they are unrelated.

    Each round fits the half of the pixels that changed least, so that clouds and changed cover drop out.
    """
    ranks = [np.argsort(np.argsort(values, axis=0), axis=0) for values in (known, own)]
    varied = np.flatnonzero(np.ptp(own, axis=0) > 0)
    if max((np.corrcoef(ranks[0][:, b], ranks[1][:, b])[0, 1] for b in varied), default=0) < LEAST_CORRELATION:
        return None
    spread, same = known.std(axis=0) + 1e-12, np.array([np.ones(own.shape[1]), np.zeros(own.shape[1])])

    def change(shift: np.ndarray) -> np.ndarray:
        return (((own * shift[0] + shift[1] - known) / spread) ** 2).mean(axis=1)

    shift = _by_quantiles(known, own, [25, 75])
    for _ in range(10):
        kept = change(shift) <= np.median(change(shift))
        shift = _by_moments(known[kept], own[kept])
    moved = np.median(np.abs(own * shift[0] + shift[1] - own), axis=0) / spread
    # If a quarter of the ground agrees as it is, then the rest has changed its cover.
    if moved.max() <= LEAST_SHIFT or np.percentile(change(same), 25) < 1.5 * np.percentile(change(shift), 25):
        return same
    return shift


def _by_quantiles(known: np.ndarray, own: np.ndarray, percents: list[int]) -> np.ndarray:
    return _by_moments(np.percentile(known, percents, axis=0), np.percentile(own, percents, axis=0))


def _by_moments(known: np.ndarray, own: np.ndarray) -> np.ndarray:
    spreads = known.std(axis=0), own.std(axis=0)
    gains = np.divide(*spreads, out=np.ones(own.shape[1]), where=np.minimum(*spreads) > 0)
    return np.array([gains, known.mean(axis=0) - gains * own.mean(axis=0)])


@lru_cache(maxsize=2)
def _described(known: bytes, bands: int) -> tuple[Mixture, float]:
    """The mixture, and how well its own pixels fit it. All of a batch's scenes ask for the same."""
    mixture = learn_mixture(values := np.frombuffer(known).reshape(-1, bands))
    return mixture, fit_as_it_is(mixture, values)


def from_colors(known: np.ndarray, own: np.ndarray) -> np.ndarray | None:
    """Likewise from any pixels of each; None unless a shift explains the colours far better than other cover."""
    bands = np.unique(np.linspace(0, own.shape[1] - 1, MOST_BANDS).round().astype(int))
    centre, spread = known.mean(axis=0)[bands], known.std(axis=0)[bands]
    theirs, ours = ((values[:, bands] - centre) / spread for values in (known, own))
    bright = [np.percentile(values[:, bands], 70, axis=0) for values in (known, own)]
    gains = bright[0] / bright[1] if np.min(bright) > 0 else np.ones(len(bands))
    shift = _explaining(theirs, ours, -centre / spread, gains)
    if shift is None or shift[0].max() > GAIN_SPREAD * shift[0].min():
        return None
    moved = ours * shift[0] + shift[1]
    found = np.array([shift[0], centre + shift[1] * spread - shift[0] * centre])
    if len(bands) == own.shape[1]:
        return found
    # The other bands follow from the known pixel that each is now most like.
    return _by_moments(known[np.argmin((theirs**2).sum(axis=1) - 2 * moved @ theirs.T, axis=1)], own)


def _explaining(theirs: np.ndarray, ours: np.ndarray, zero: np.ndarray, gains: np.ndarray) -> np.ndarray | None:
    """The shift of standardised values, if there is evidence of one. `gains` are a guess that assumes no haze."""
    (mixture, usual), evidence = _described(theirs.tobytes(), len(zero)), EVIDENCE * len(zero)
    before, shift = fit_as_it_is(mixture, ours), _by_quantiles(theirs, ours, QUANTILES)
    # Haze can squeeze all the colours into a few known ones. Undoing it then brings back the model's very shares.
    alike = fit_with_own_shares(mixture, ours * shift[0] + shift[1])
    apart = np.percentile(ours, QUANTILES, axis=0) * shift[0] + shift[1] - np.percentile(theirs, QUANTILES, axis=0)
    if (
        np.abs(apart).max() < 0.35
        and alike > usual - 0.2 * evidence
        and alike + np.log(shift[0]).sum() > before + 0.3 * evidence
    ):
        return shift
    if known_share(mixture, theirs, ours) >= KNOWN:
        return None
    dim = ours[ours.sum(axis=1) <= np.percentile(ours.sum(axis=1), 70)]  # the brightest may be clouds
    starts = [_by_quantiles(theirs, own, [2, 98]) for own in (ours, dim)] + [np.array([gains, (1 - gains) * zero])]
    fit, shift = max((best_shift(mixture, ours, start, zero) for start in starts), key=lambda own: own[0])
    return (
        shift if fit > before + evidence and known_share(mixture, theirs, ours * shift[0] + shift[1]) > KNOWN else None
    )
