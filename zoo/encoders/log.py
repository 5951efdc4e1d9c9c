"""The logarithmic encoder of Ortone et al. 2026."""

import math
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor

from zoo.encoders.base import ENCODERS, Encoder, EncoderSettings


class LogEncoding(EncoderSettings):
    left_out_at_default = ("lead_samples",)

    kind: str = "log"
    rest_pa: float = 15.0
    range_pa: float = 35.0
    log_factor: Annotated[float, Field(ge=0.01)] = 11.0
    quantile: Annotated[float, Field(gt=0, le=1)] = 0.99
    parts: Literal["both", "positive"] = "both"  # `positive` drops the negative parts
    per_channel: bool = False  # a scale for each channel, for sensors of unequal gain
    # The signal is carried on this far along its last step, so that afferents answer a ramp early.
    lead_samples: Annotated[float, Field(ge=0, le=100)] = 0.0


@ENCODERS.add("log")
class LogEncoder(Encoder):
    """Each channel's positive part drives one afferent, and its negative part another.

        I = rest + range · ln(1 + u·x/p) / ln(1 + u)

    x is the part's magnitude, and p its quantile in the training data. u solves
    (log_factor + 1)·ln(1 + u) = u, which makes the slope at zero log_factor + 1
    times that of a straight line. All positive parts come first.
    """

    settings_type = LogEncoding
    scale: Tensor  # p, [afferent]

    def __init__(self, settings: LogEncoding, channels: int, seed: int = 0) -> None:
        super().__init__(settings, channels)
        self.afferents = channels * (2 if settings.parts == "both" else 1)
        self.memory = int(settings.lead_samples > 0)
        slope = settings.log_factor + 1
        self.u = _root_of_log(slope)
        self.register_buffer("scale", torch.ones(self.afferents))

    def _parts(self, departures: Tensor) -> Tensor:
        return torch.cat([departures, -departures], -1)[..., : self.afferents].clamp(min=0)

    def fit_scales(self, departures: Tensor) -> None:
        def quantile(values: Tensor) -> float:
            values = values[values > 0].sort().values
            return (
                float(values[round(self.settings.quantile * (len(values) - 1))])
                if len(values)
                else 0
            )

        parts = self._parts(departures)
        by_sign = torch.tensor([quantile(each) for each in parts.split(self.channels, 1)])
        # A part that holds only noise, as on a sensor that reads one way, is not blown up.
        floor = 0.1 * (by_sign.max() if by_sign.any() else self.largest)
        scale = by_sign.repeat_interleave(self.channels)
        if self.settings.per_channel:
            scale = torch.tensor([quantile(each) for each in parts.T])
        self.scale.copy_(scale.clamp(min=floor))

    def encode(self, signals: Tensor, rate_hz: float) -> Tensor:
        if self.memory:
            now, before = signals[..., 1:, :], signals[..., :-1, :]
            signals = now + self.settings.lead_samples * (now - before)
        compressed = torch.log1p(self._parts(signals - self.baseline) * (self.u / self.scale))
        return self.settings.rest_pa + self.settings.range_pa / math.log1p(self.u) * compressed


def _root_of_log(slope: float) -> float:
    """Return the u > 0 for which u = slope · ln(1 + u), by Newton's method from above."""
    u = 2 * slope**2
    while (lower := u - (u - slope * math.log1p(u)) / (1 - slope / (1 + u))) < u:
        u = lower
    return u
