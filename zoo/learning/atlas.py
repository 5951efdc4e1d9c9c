"""A skin's signals by place, and the linear map from a changed skin's signals back to them."""

import base64
from typing import NamedTuple, Self

import numpy as np

MOST_PRESSES, LEAST_PRESSES, MOST_CHANNELS = 1000, 100, 256
_NEIGHBOURS = 12
_ROUNDS = 8
_PENALTIES = np.logspace(-5, 1, 13)  # on cross-talk, relative to the presses' power
_GAIN_PENALTY = 0.04  # of that: a channel's gain changes about five times more than its cross-talk
_NOISE = 0.05  # the share of the fit's error that is taken for the new skin's own noise


class Atlas(NamedTuple):
    """Some training presses. A checkpoint keeps them, so that its model can be recalibrated."""

    positions_mm: np.ndarray  # [press, 2]
    departures: np.ndarray  # [press, channel]: the mean signals, less the encoder's baseline

    def as_text(self) -> str:
        return base64.b64encode(np.hstack(self).astype("<f4").tobytes()).decode()

    @classmethod
    def from_text(cls, text: str, channels: int) -> Self:
        rows = np.frombuffer(base64.b64decode(text), "<f4").reshape(-1, 2 + channels).astype(float)
        return cls(rows[:, :2], rows[:, 2:])

    def at(self, places_mm: np.ndarray) -> np.ndarray:
        """Return the signals [place, channel] there, from a plane through the nearest presses."""
        found = []
        for place_mm in places_mm:
            distances_mm = np.linalg.norm(self.positions_mm - place_mm, axis=1)
            near = np.argsort(distances_mm, kind="stable")[:_NEIGHBOURS]
            reach_mm = distances_mm[near[-1]] + 1e-9
            plane = np.column_stack(
                [np.ones(len(near)), (self.positions_mm[near] - place_mm) / reach_mm]
            )
            weighted = plane.T * np.exp(-((distances_mm[near] / (0.6 * reach_mm)) ** 2))
            shares = np.linalg.solve(weighted @ plane + np.diag([0, 1e-3, 1e-3]), weighted)[0]
            found.append(shares @ self.departures[near])
        return np.array(found)


class Mixing(NamedTuple):
    """The old skin's departures are (the new one's signals − `offset`) @ `matrix`."""

    matrix: np.ndarray
    offset: np.ndarray
    unexplained: float  # the share of the new presses' power, each left out of the fit in turn


class _Fit(NamedTuple):
    forward: np.ndarray  # [channel, channel], with one more row if there is an offset
    errors: np.ndarray  # [press, channel], each left out in turn


def fit_mixing(
    atlas: Atlas, places_mm: np.ndarray, signals: np.ndarray, knows_rest: bool
) -> Mixing:
    """Return the map for a changed skin, from its mean [press, channel] signals at these places.

    Each press is taken to be force × (old signals there) × (gains + cross-talk), plus an offset if
    the resting level is not known. The forces and the matrix are fitted in turn.
    """
    expected, (presses, channels) = atlas.at(places_mm), signals.shape
    # A strong press is also further from the atlas, and must not outweigh the others.
    weights = (np.linalg.norm(expected, axis=1, keepdims=True) + 1e-30) ** -0.5
    targets, level, fits = weights * signals, np.sqrt(np.square(expected).mean()), []
    for has_offset in (False, True)[: 2 - knows_rest]:
        forces, constant = np.ones((presses, 1)), np.full((presses, int(has_offset)), 100 * level)
        for _ in range(_ROUNDS):
            fit = _ridge(weights * forces * expected, weights * constant, targets)
            offsets = weights * constant @ fit.forward[channels:]
            found, wanted = targets - fit.errors - offsets, targets - offsets
            ratio = (found * wanted).sum(1) / (np.square(found).sum(1) + 1e-300)
            forces = forces * ratio.clip(0.5, 2)[:, None]
            forces /= np.median(forces)
        fits.append(fit)
    forward, errors = min(fits, key=lambda each: np.square(each.errors).sum())
    # The inverse that does best on the atlas, which also stands in for a channel that has died.
    old, new = atlas.departures, atlas.departures @ forward[:channels]
    noise = _NOISE * np.square(errors / weights).mean(0)
    covariance = new.T @ new / len(new) + np.diag(noise)
    matrix = np.linalg.lstsq(covariance, new.T @ old / len(new), rcond=1e-12)[0]
    offset = 100 * level * forward[channels:].sum(0)
    power = np.square(targets - weights * offset).sum()
    return Mixing(matrix, offset, float(np.square(errors).sum() / power))


def _ridge(old: np.ndarray, constant: np.ndarray, new: np.ndarray) -> _Fit:
    """Regress the new channels on the old, with the penalty that leaving one press out favours."""
    inputs, channels = np.hstack([old, constant]), old.shape[1]
    axes, sizes, directions = np.linalg.svd(inputs, full_matrices=False)
    power, fits = np.square(old).sum(0) + 1e-300, []
    usual_gain = np.median((old * new).sum(0) / power)
    for penalty in _PENALTIES * power.mean():
        passed = sizes**2 / (sizes**2 + penalty)
        left_old, left_new = (x - axes * passed @ (axes.T @ x) for x in (old, new))
        # Each channel's own gain is fitted on what cross-talk leaves, with a weaker penalty.
        evidence = (old * left_old).sum(0) + _GAIN_PENALTY * penalty
        gains = ((old * left_new).sum(0) + _GAIN_PENALTY * penalty * usual_gain) / evidence
        forward = directions.T * (sizes / (sizes**2 + penalty)) @ (axes.T @ (new - gains * old))
        forward[range(channels), range(channels)] += gains
        freedom = 1 - (np.square(axes) @ passed)[:, None] - np.square(left_old) / evidence
        fits.append(_Fit(forward, (left_new - gains * left_old) / freedom.clip(min=1e-9)))
    return min(fits, key=lambda each: np.square(each.errors).sum())
