"""From the spikes of a flexor and an extensor population to force."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zoo.readouts.base import Readout, ReadoutLayout, State
from zoo.readouts.outputs import Outputs

FRAME_MS = 50  # force is estimated, and scored, this often
FRAME_S = FRAME_MS / 1000
FLEXORS, EXTENSORS = "flexors", "extensors"
DIRECTIONS = {FLEXORS: 1, EXTENSORS: -1}  # flexion is positive


class ForceSample(NamedTuple):
    """One finger's force, from the spikes before `time_s`. Flexion is positive."""

    trial: int
    time_s: float  # the estimate uses the spikes before this time
    finger: str
    force_pct_mvc: float


class FingerForces(Outputs):
    row_type, rows = ForceSample, "long"
    gives = f"each finger's force in %MVC, renewed every {FRAME_MS} ms"
    per_trial = False

    def __init__(self, fingers: Sequence[str]) -> None:
        self.names = list(fingers)

    def records(self, trial: int, estimates: Tensor, starts_s: Sequence[float]) -> list[Any]:
        return [
            ForceSample(trial, round(start_s + FRAME_S, 6), finger, value + 0.0)  # never -0.0
            for start_s, values in zip(starts_s, estimates.tolist(), strict=True)
            for finger, value in zip(self.names, values, strict=True)
        ]


class ForceReadout(Readout):
    """Force is a population's mean rate, through a causal exponential kernel, times a scale.

    A population holds each finger's neurons in turn. With n its mean spike count in a frame Δ:

        r ← d·r + (1 − d)·n/Δ,   d = exp(−Δ/τ)
        force = pct_mvc_per_hz · (r of the flexors − r of the extensors)
    """

    def __init__(self, layout: ReadoutLayout, tau_ms: float, pct_mvc_per_hz: float) -> None:
        super().__init__(None, layout)
        self.fingers, self.pct_mvc_per_hz = self.estimates, pct_mvc_per_hz
        self.decay = math.exp(-FRAME_MS / tau_ms)
        self.state_widths = dict.fromkeys(self.populations, self.fingers)

    def operations(self) -> tuple[float, float, float]:
        return 1, 2 * len(self.populations) * self.fingers, 0

    def rate_hz(self, counts: Tensor, before_hz: Tensor | None = None) -> Tensor:
        """Return one population's [batch, frame, neuron] counts as [batch, frame, finger] rates.

        `before_hz`, [batch, finger], is the last rate of the frames before these.
        """
        raw_hz = counts.unflatten(2, (self.fingers, -1)).mean(3) * (1000 / FRAME_MS)
        rate_hz = raw_hz.new_zeros(len(counts), self.fingers) if before_hz is None else before_hz
        rates_hz = []
        for frame_hz in ((1 - self.decay) * raw_hz).unbind(1):
            rate_hz = frame_hz.add(rate_hz, alpha=self.decay)
            rates_hz.append(rate_hz)
        return torch.stack(rates_hz, 1) if rates_hz else raw_hz

    def force_pct_mvc(self, rates_hz: Mapping[str, Tensor]) -> Tensor:
        signed_hz = [DIRECTIONS[name] * rate_hz for name, rate_hz in rates_hz.items()]
        return self.pct_mvc_per_hz * torch.stack(signed_hz).sum(0)

    def target_hz(self, population: str, force_pct_mvc: Tensor) -> Tensor:
        """Return the rate that stands for this force. It is zero in the other direction."""
        return (DIRECTIONS[population] * force_pct_mvc / self.pct_mvc_per_hz).clamp(min=0)

    def run(self, counts: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        state = state or self.resting_state(counts)
        parts = zip(self.populations, counts.chunk(len(self.populations), 2), strict=True)
        rates_hz = {name: self.rate_hz(own, state[name]) for name, own in parts}
        return self.force_pct_mvc(rates_hz), {name: hz[:, -1] for name, hz in rates_hz.items()}

    def step(self, counts: Tensor, state: State) -> tuple[Tensor, State]:
        groups = len(self.populations) * self.fingers
        each = self.neurons // groups
        raw_hz = counts @ (torch.eye(groups).repeat_interleave(each, 0).to(counts)) / each
        rates_hz = {
            name: self.decay * state[name]
            + (1 - self.decay)
            * 1000
            / FRAME_MS
            * raw_hz[..., k * self.fingers : (k + 1) * self.fingers]
            for k, name in enumerate(self.populations)
        }
        return self.force_pct_mvc(rates_hz), rates_hz
