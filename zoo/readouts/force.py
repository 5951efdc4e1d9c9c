"""From the spikes of a flexor and an extensor population to force."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

FRAME_MS = 50  # force is estimated, and scored, this often
FLEXORS, EXTENSORS = "flexors", "extensors"
DIRECTIONS = {FLEXORS: 1, EXTENSORS: -1}  # flexion is positive


class ForceSample(NamedTuple):
    trial: int
    time_s: float  # the estimate uses the spikes before this time
    finger: str
    force_pct_mvc: float


class ForceReadout(nn.Module):
    """Force is a population's mean rate, through a causal exponential kernel, times a scale.

    A population holds each finger's neurons in turn. With n its mean spike count in a frame Δ:

        r ← d·r + (1 − d)·n/Δ,   d = exp(−Δ/τ)
        force = pct_mvc_per_hz · (r of the flexors − r of the extensors)
    """

    def __init__(self, fingers: int, tau_ms: float, pct_mvc_per_hz: float) -> None:
        super().__init__()
        self.fingers, self.pct_mvc_per_hz = fingers, pct_mvc_per_hz
        self.decay = math.exp(-FRAME_MS / tau_ms)

    def rate_hz(self, counts: Tensor, before_hz: Tensor | None = None) -> Tensor:
        """[batch, frame, neuron] counts as [batch, frame, finger] rates.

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
        """The rate that stands for this force. It is zero in the other direction."""
        return (DIRECTIONS[population] * force_pct_mvc / self.pct_mvc_per_hz).clamp(min=0)

    def forward(self, counts: Mapping[str, Tensor]) -> Tensor:
        """Each population's [batch, frame, neuron] counts as [batch, frame, finger] %MVC."""
        return self.force_pct_mvc({n: self.rate_hz(counts[n]) for n in DIRECTIONS if n in counts})
