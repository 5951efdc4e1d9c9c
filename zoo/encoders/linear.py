"""Afferents with learned receptive fields."""

from typing import Literal

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from _somatozoo.settings import Settings
from zoo.encoders.base import Encoder


class LinearEncoding(Settings):
    kind: Literal["linear"] = "linear"
    afferents: PositiveInt = 256
    initial_spread_pa: PositiveFloat = 40.0  # the currents' s.d. before training
    knee: PositiveFloat = 1.0  # in standard deviations: where compression sets in

    def build(self, channels: int, seed: int) -> "LinearEncoder":
        return LinearEncoder(self, channels, seed)


class LinearEncoder(Encoder):
    """Each afferent's current is a trained mix of all channels: I = W·z.

    z is asinh(x / (knee·s)), standardised, where s is the channel's root mean
    square. It is linear near rest and logarithmic for the rare strong responses.
    """

    scale: Tensor
    mean: Tensor
    spread: Tensor

    def __init__(self, settings: LinearEncoding, channels: int, seed: int) -> None:
        super().__init__(channels, settings.afferents)
        self.settings = settings
        weights = torch.randn(
            channels, self.afferents, generator=torch.Generator().manual_seed(seed)
        )
        self.weights_pa = nn.Parameter(settings.initial_spread_pa * weights)
        self.register_buffer("scale", torch.ones(channels))
        self.register_buffer("mean", torch.zeros(channels))
        self.register_buffer("spread", torch.ones(channels))

    def _fit_scales(self, departures: Tensor) -> None:
        # A channel that was dead in training is ignored ever after.
        alive = departures.amax(0) > departures.amin(0)
        rms = departures.double().square().mean(0).sqrt()
        self.scale.copy_(torch.where(alive, self.settings.knee * rms, torch.inf))
        spread, mean = torch.std_mean(torch.asinh(departures / self.scale), 0, correction=0)
        self.mean.copy_(mean)
        self.spread.copy_(torch.where(alive, spread, 1) * self.channels**0.5)

    def forward(self, signals: Tensor) -> Tensor:
        # In float64 the result, once rounded, does not depend on how a stream is cut.
        exact = signals.device.type == "cpu" and not self.training
        signals = signals.double() if exact else signals
        z = (torch.asinh((signals - self.baseline) / self.scale) - self.mean) / self.spread
        return (z @ self.weights_pa.to(z)).to(self.weights_pa)
