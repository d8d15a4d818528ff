"""A gain and an offset for each band, from two scenes' colours alone.

The model's scene is described as a mixture of colours. Another scene may hold these in any shares, so other cover
is no sign of a shift. What is one is that its colours fit far better once each band is scaled and moved.
"""

from typing import NamedTuple

import numpy as np

COLORS = 16
BLUR = 0.01  # variance added to each colour, in that of the scene
STRAY = 0.02  # share of pixels that may be of no known colour, such as clouds
HAZE = 0.3  # how much it counts, against the log likelihood of a pixel, that black stays near black
ROUNDS = 40


class Mixture(NamedTuple):
    """Of values that are standardised by the model's scene."""

    shares: np.ndarray
    means: np.ndarray  # (colour, band)
    precisions: np.ndarray  # (colour, band, band)

    def log_densities(self, values: np.ndarray) -> np.ndarray:
        """(colour, pixel), with a last row for stray pixels. `values` are (pixel, band)."""
        apart = values[None] - self.means[:, None]
        distances = ((apart @ self.precisions) * apart).sum(axis=2)
        known = 0.5 * (np.linalg.slogdet(self.precisions)[1][:, None] - distances)
        # One density for all strays, so that nothing is gained by drawing them nearer.
        return np.vstack([known, np.full(len(values), -1.5 * values.shape[1])])


def _memberships(logs: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, float]:
    """And the mean log likelihood."""
    top = logs.max(axis=0)
    joint = np.exp(logs - top) * np.append(shares * (1 - STRAY), STRAY)[:, None]
    total = joint.sum(axis=0)
    return (joint / total)[:-1], float(np.mean(np.log(total) + top))


def learn_mixture(values: np.ndarray) -> Mixture:
    """By expectation maximisation, from slices along the values' main axis."""
    order = np.argsort(values @ np.linalg.eigh(values.T @ values)[1][:, -1], kind="stable")
    count = min(COLORS, max(len(values) // 20, 1))
    members = np.zeros((count, len(values)))
    members[np.arange(len(values)) * count // len(values), order] = 1
    for _ in range(ROUNDS):
        sizes = members.sum(axis=1) + 1e-9
        means = members @ values / sizes[:, None]
        apart = values[None] - means[:, None]
        spreads = (apart * members[..., None]).transpose(0, 2, 1) @ apart / sizes[:, None, None]
        mixture = Mixture(sizes / sizes.sum(), means, np.linalg.inv(spreads + BLUR * np.eye(values.shape[1])))
        members = _memberships(mixture.log_densities(values), mixture.shares)[0]
    return mixture


def _shares(mixture: Mixture, members: np.ndarray) -> np.ndarray:
    """No colour is ruled out for good."""
    sizes = members.sum(axis=1) + 0.02 * members.shape[1] * mixture.shares
    return sizes / sizes.sum()


def known_share(mixture: Mixture, known: np.ndarray, values: np.ndarray) -> float:
    """Of the pixels that lie as near a colour as three quarters of the `known` ones do."""
    theirs, ours = (mixture.log_densities(own)[:-1].max(axis=0) for own in (known, values))
    return float(np.mean(ours >= np.percentile(theirs, 25)))


def fit_with_own_shares(mixture: Mixture, values: np.ndarray) -> float:
    return _memberships(mixture.log_densities(values), mixture.shares)[1]


def fit_as_it_is(mixture: Mixture, values: np.ndarray) -> float:
    logs, shares = mixture.log_densities(values), mixture.shares
    for _ in range(15):
        members, fit = _memberships(logs, shares)
        shares = _shares(mixture, members)
    return fit


def best_shift(mixture: Mixture, values: np.ndarray, start: np.ndarray, zero: np.ndarray) -> tuple[float, np.ndarray]:
    """The fit, and the gains and offsets (2, band) that give it. `zero` is a stored 0, standardised."""
    shift, shares, bands = start.copy(), mixture.shares, values.shape[1]
    both, last = np.hstack([values, np.ones_like(values)]), -np.inf
    pulls = np.tile((mixture.precisions @ mixture.means[..., None])[..., 0], 2)
    for _ in range(ROUNDS):
        members, fit = _memberships(mixture.log_densities(values * shift[0] + shift[1]), shares)
        # The log of the gains keeps it from squeezing all values into one colour. Strays take no part.
        if (
            fit := fit + (taken := members.sum() / len(values)) * np.log(shift[0]).sum()
        ) < last + 5e-4 or members.sum() < 10:
            break
        shares, last = _shares(mixture, members), fit
        moments = (both * members[..., None]).transpose(0, 2, 1) @ both / len(values)
        curvature = (moments * np.tile(mixture.precisions, (2, 2))).sum(axis=0) + 1e-9 * np.eye(2 * bands)
        pull = (members @ both * pulls).sum(axis=0) / len(values)
        # The colours were blurred, so the pixels are too. Otherwise they would be spread to fill the colours.
        sharpness = members.sum(axis=1) @ np.diagonal(mixture.precisions, axis1=1, axis2=2) / len(values)
        curvature[range(bands), range(bands)] += BLUR * sharpness / shift[0] ** 2
        # Haze moves black a little. A scene that leaves the offset in doubt is taken to have no more than that.
        weight = 2 * HAZE / ((zero / 10) ** 2 + 0.1 + (zero * shift[0] + shift[1] - zero) ** 2)
        black = np.hstack([np.diag(zero), np.eye(bands)])
        curvature, pull = curvature + black.T * weight @ black, pull + black.T @ (weight * zero)
        for _ in range(3):  # Newton steps
            inverse = np.append(1 / shift[0], np.zeros(bands))
            step = np.linalg.solve(
                curvature + np.diag(taken * inverse**2), pull + taken * inverse - curvature @ shift.ravel()
            )
            shift += step.reshape(2, -1) * min(1, 0.5 / max((-step[:bands] / shift[0]).max(), 1e-9))
    return fit, shift
