"""Afferents with learned receptive fields."""

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from zoo.encoders.base import ENCODERS, Encoder, EncoderSettings
from zoo.network import exact

_LEAST_MEDIAN = 0.01  # of the RMS; that of a sensor with a dead band is zero


class LinearEncoding(EncoderSettings):
    left_out_at_default = ("follows_median",)

    kind: str = "linear"
    afferents: PositiveInt = 256
    initial_spread_pa: PositiveFloat = 40.0  # the currents' s.d. before training
    knee: PositiveFloat = 1.0  # in standard deviations: where compression sets in
    # Multiplies each knee by √(median / RMS), so that a sensor still resolves distant presses.
    follows_median: bool = False


@ENCODERS.add("linear")
class LinearEncoder(Encoder):
    """Each afferent's current is a trained mix of all channels: I = W·z.

    z is asinh(x / (knee·s)), standardised, where s is the channel's root mean
    square. It is linear near rest and logarithmic for the rare strong responses.
    """

    settings_type = LinearEncoding
    scale: Tensor
    mean: Tensor
    spread: Tensor

    def __init__(self, settings: LinearEncoding, channels: int, seed: int = 0) -> None:
        super().__init__(settings, channels)
        self.afferents = settings.afferents
        weights = torch.randn(
            channels, self.afferents, generator=torch.Generator().manual_seed(seed)
        )
        self.weights_pa = nn.Parameter(settings.initial_spread_pa * weights)
        self.register_buffer("scale", torch.ones(channels))
        self.register_buffer("mean", torch.zeros(channels))
        self.register_buffer("spread", torch.ones(channels))

    def fit_scales(self, departures: Tensor) -> None:
        self.scale.copy_(knee_scale(departures, self.settings.knee))
        if self.settings.follows_median:
            usual = departures.abs().median(0).values / knee_scale(departures, 1)
            self.scale *= usual.clamp(_LEAST_MEDIAN, 1).sqrt()
        spread, mean = torch.std_mean(torch.asinh(departures / self.scale), 0, correction=0)
        self.mean.copy_(mean)
        self.spread.copy_(spread.where(self.scale.isfinite(), 1) * self.channels**0.5)

    def encode(self, signals: Tensor, rate_hz: float) -> Tensor:
        signals = exact(self, signals)
        z = (torch.asinh((signals - self.baseline) / self.scale) - self.mean) / self.spread
        return (z @ self.weights_pa.to(z)).to(self.weights_pa)


def knee_scale(departures: Tensor, knee: float) -> Tensor:
    """Return `knee` times each channel's root mean square. Infinity makes a dead one ignored."""
    alive = departures.amax(0) > departures.amin(0)
    return torch.where(alive, knee * departures.double().square().mean(0).sqrt(), torch.inf)
