"""A few currents from any number of channels, simple enough for a chip's host to compute."""

from typing import Any

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from zoo.encoders.base import ENCODERS, Augmentation, Encoder, EncoderSettings
from zoo.encoders.linear import knee_scale
from zoo.network import exact

_FEATURES = 3


class RectifiedEncoding(EncoderSettings):
    kind: str = "rectified"
    afferents: PositiveInt = 16
    knee: PositiveFloat = 0.25  # in standard deviations: where compression sets in
    gain: PositiveFloat = 2.0  # the currents' s.d. before training, roughly


@ENCODERS.add("rectified")
class RectifiedEncoder(Encoder):
    """Each afferent's current is a trained mix of every channel's level, size and change.

        z = asinh((x[t] − baseline) / s)        c = asinh((x[t] − x[t−1]) / s)
        I = W·([z, |z|, |c|] − mean)

    s is `knee` times the channel's root mean square. In EMG, |z| and |c| follow the amplitude.
    """

    settings_type = RectifiedEncoding
    scale: Tensor  # s, [channel]; infinite for a channel that was dead in training
    mean: Tensor  # [feature · channel]

    def __init__(self, settings: RectifiedEncoding, channels: int, seed: int = 0) -> None:
        super().__init__(settings, channels)
        self.afferents, self.memory, features = settings.afferents, 1, _FEATURES * channels
        generator = torch.Generator().manual_seed(seed)
        self.weights = nn.Parameter(torch.randn(features, self.afferents, generator=generator))
        self.register_buffer("scale", torch.ones(channels))
        self.register_buffer("mean", torch.zeros(features))

    def fit_scales(self, departures: Tensor) -> None:
        self.scale.copy_(knee_scale(departures, self.settings.knee))
        # These samples are not neighbours, so the mean change is only a rough one.
        self.mean.copy_(self._features(departures / self.scale).mean(0))

    def _features(self, scaled: Tensor) -> Tensor:
        now, before = scaled[..., 1:, :], scaled[..., :-1, :]
        level = torch.asinh(now)
        return torch.cat([level, level.abs(), torch.asinh(now - before).abs()], -1)

    def _mixing(self) -> Tensor:
        return self.settings.gain / len(self.weights) ** 0.5 * self.weights

    def _currents(self, scaled: Tensor) -> Tensor:
        features = self._features(scaled) - self.mean
        return (features @ self._mixing().to(features)).to(self.weights)

    def encode(self, signals: Tensor, rate_hz: float) -> Tensor:
        return self._currents((exact(self, signals) - self.baseline) / self.scale)

    def encode_augmented(self, signals: Tensor, rate_hz: float, augment: Augmentation) -> Tensor:
        standard = (signals - self.baseline) / self.scale * self.settings.knee
        return self._currents(augment(standard[:, :, None])[:, :, 0] / self.settings.knee)

    def example(self, samples: int, rate_hz: float, random: np.random.Generator) -> np.ndarray:
        spread = self.scale.nan_to_num(posinf=0).numpy() / self.settings.knee
        spread = spread * random.uniform(0.2, 1.5, self.channels)
        return self.baseline.numpy() + spread * random.normal(size=(samples, self.channels))

    def recipe(self) -> tuple[list[str], dict[str, Any]]:
        """Return how a host gets `current` from the sample `x`, and the constants of that."""
        steps = [
            "now = (x - baseline) * per_unit, for each channel",
            "before = the previous sample's now, or for the first sample now itself",
            "features = asinh(now), then |asinh(now)|, then |asinh(now - before)|, end to end",
            "current = (features - mean) @ weights",
        ]
        arrays = {"baseline": self.baseline, "per_unit": 1 / self.scale.double(), "mean": self.mean}
        return steps, arrays | {"weights": self._mixing()}
