"""Find a skin's resting level, and follow it as it drifts.

A model that saw rest before its training presses does this in files, streams and exports alike. It
follows small departures within 2 s, and holds the level during a press, however long. The first
sample counts as rest unless it looks like a press, so absolute wavelengths work too. A level within
twice the training noise is left as it is, and a press under a twentieth of the usual one is taken
for drift.

For snapshots, zero is taken as rest unless the signals stay clear of zero.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zoo.kernels.interface import kernel

# "start" takes the first sample for rest whatever it looks like; "fixed" keeps the trained level.
RestMode = Literal["follow", "start", "fixed"]

_SLOW_S, _FAST_S = 2.0, 0.3  # to follow what may be a press that begins, and what cannot be one
_RELEASED = 0.2  # of a press's peak: below this, the skin has been let go
_RELEASE_S = 3.0  # for how long that is remembered


class Rest(NamedTuple):
    """What the training presses say of rest. Sizes are those of the channel that departs most."""

    level: list[float]  # [channel]
    tolerance: float  # a level within this of the trained one, as an RMS, is left as it is
    gate: float  # a departure below this is no press
    limit: float  # nor is one below this at the start, just after a press, or if it is flat
    flatness: float  # mean departure over the largest, which no press reaches
    largest: float

    @property
    def state_widths(self) -> dict[str, int]:
        """What `step` carries from sample to sample, each [batch, width] and zero at first."""
        levels = dict.fromkeys(("rest", "previous"), len(self.level))
        return levels | dict.fromkeys(("peak", "pressed", "started"), 1)

    def constants(self, rate_hz: float) -> tuple[float, ...]:
        shares = (1 - math.exp(-1 / (rate_hz * tau_s)) for tau_s in (_SLOW_S, _FAST_S, _RELEASE_S))
        return (*self[1:], *shares)

    def run(
        self, signals: Tensor, state: np.ndarray | None, rate_hz: float, mode: RestMode
    ) -> tuple[Tensor, np.ndarray]:
        """Return [batch, time, channel] signals less their drift, and the state to carry on from.

        The state is [batch, (rest, previous rest, (peak, pressed, started)), channel].
        """
        departures = signals.detach().cpu().double().numpy() - np.array(self.level)
        batch, _, channels = departures.shape
        state = np.zeros((batch, 3, max(channels, 3))) if state is None else state.copy()
        if mode == "start" and not state[0, 2, 2]:
            state[:, 0, :channels] = departures[:, 0]
        drift = np.zeros_like(departures)
        _follow(departures, state, drift, *self.constants(rate_hz))
        if drift.any():
            drift_like = torch.from_numpy(drift).to(signals.device, signals.dtype)
            signals = signals - drift_like
        return signals, state

    def step(
        self, sample: Any, state: dict[str, Any], rate_hz: float
    ) -> tuple[Any, dict[str, Any]]:
        """Return the drift in one [batch, channel] sample. `run` is quicker at the same rule."""
        tolerance, least_gate, limit, flatness, largest, slow, fast, fading = self.constants(
            rate_hz
        )
        x, rest, previous, peak = (
            sample - torch.tensor(self.level, dtype=torch.float64),
            state["rest"],
            state["previous"],
            state["peak"],
        )
        channels, away = len(self.level), (x - rest).abs()
        size = away.amax(1, True)
        flat = away.sum(1, True) > flatness * channels * size
        gate = (_RELEASED * peak).clamp(least_gate, limit)
        all_far = (-away).amax(1, True) < -largest
        is_offset = (state["started"] < 1) & ((size < limit) | flat | all_far)
        # What was taken for rest may turn out to have been a press, or its aftermath.
        is_back = (size > least_gate) & (
            (x - previous).abs().amax(1, True) < torch.minimum(gate, size / 3)
        )
        resting = is_offset | is_back | (size < gate) | (flat & (size < limit))
        moved = torch.where(
            resting, rest + torch.where(flat, fast * (x - rest), slow * (x - rest)), rest
        )
        moved = torch.where(is_offset, x, torch.where(is_back, previous, moved))
        state = {
            "rest": moved,
            "previous": torch.where(resting & (state["pressed"] > 0) & ~is_back, rest, previous),
            "peak": torch.where(resting, peak * (1 - fading), torch.maximum(peak, size)),
            "pressed": (~resting).to(x),
            "started": 0 * peak + 1,
        }
        matters = (moved * moved).sum(1, True) > channels * tolerance**2
        return moved * matters.to(x), state


@kernel(_nrt=False)
def _follow(
    departures: np.ndarray,
    states: np.ndarray,
    drift: np.ndarray,
    tolerance: float,
    least_gate: float,
    limit: float,
    flatness: float,
    largest: float,
    slow: float,
    fast: float,
    fading: float,
) -> None:
    batch, samples, channels = departures.shape
    for trial in range(batch):
        rest, previous, scalars = states[trial, 0], states[trial, 1], states[trial, 2]
        for sample in range(samples):
            x, peak = departures[trial, sample], scalars[0]
            size, least, total, from_previous = 0.0, math.inf, 0.0, 0.0
            for k in range(channels):
                away = abs(x[k] - rest[k])
                size, least, total = max(size, away), min(least, away), total + away
                from_previous = max(from_previous, abs(x[k] - previous[k]))
            flat = total > flatness * channels * size
            gate = min(max(_RELEASED * peak, least_gate), limit)
            is_offset = scalars[2] < 1 and (size < limit or flat or least > largest)
            is_back = size > least_gate and from_previous < min(gate, size / 3)
            resting = is_offset or is_back or size < gate or (flat and size < limit)
            squares = 0.0
            for k in range(channels):
                if is_offset:
                    rest[k] = x[k]
                elif is_back:
                    rest[k] = previous[k]
                elif resting:
                    previous[k] = rest[k] if scalars[1] else previous[k]
                    rest[k] += (fast if flat else slow) * (x[k] - rest[k])
                squares += rest[k] * rest[k]
            scalars[0] = peak * (1 - fading) if resting else max(peak, size)
            scalars[1], scalars[2] = not resting, 1.0
            if squares > channels * tolerance**2:
                for k in range(channels):
                    drift[trial, sample, k] = rest[k]


def fit_rest(resting: list[np.ndarray], pressed: list[np.ndarray]) -> Rest | None:
    """Return the rule for a skin, or None if its presses do not stand clear of its rest.

    Both lists have [sample, channel] for each trial: from before its press, and during it.
    """
    if 2 * sum(len(each) > 0 for each in resting) < len(pressed) or not all(map(len, pressed)):
        return None
    at_rest = np.concatenate(resting)
    level = np.median(at_rest, 0)
    patterns = np.abs([each.mean(0) - level for each in pressed])
    sizes = patterns.max(1)
    typical = float(np.median(sizes))
    # A trial's first samples may hold the start of its press, and are not to count as noise.
    noise = float(np.sqrt(np.median(np.square(at_rest - level).mean(1))))
    if not noise < 0.04 * typical:
        return None
    gate = max(
        min(0.05 * typical, 0.6 * float(np.quantile(sizes, 0.01))), 5 * noise, 1e-3 * typical
    )
    return Rest(
        level.tolist(),
        tolerance=float(max(2 * noise, 1e-3 * typical)),
        gate=gate,
        limit=max(0.2 * typical, gate),
        flatness=1.15 * float((patterns.mean(1) / sizes.clip(min=gate)).max()),
        largest=2 * float(sizes.max()),
    )
