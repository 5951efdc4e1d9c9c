"""Slowly and rapidly adapting afferents with learned receptive fields."""

from collections.abc import Iterable
from typing import Self

import torch
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator
from torch import Tensor, nn

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings


class AdaptingEncoding(Settings):
    slow_afferents: NonNegativeInt = 48
    rapid_afferents: NonNegativeInt = 208
    lags: tuple[PositiveInt, ...] = Field(default=(1, 2, 4, 8, 16), min_length=1)  # in samples
    initial_spread_pa: PositiveFloat = 60.0  # the currents' s.d. before training, roughly
    knee: PositiveFloat = 1.0  # in standard deviations: where compression sets in

    @model_validator(mode="after")
    def _has_afferents(self) -> Self:
        if not self.slow_afferents + self.rapid_afferents:
            raise ValueError("slow_afferents and rapid_afferents cannot both be 0")
        return self


class AdaptingEncoder(nn.Module):
    """Each afferent's current is a trained mix of all channels. The slow ones come first.

        slowly adapting   I = W·z(x[t] − baseline)
        rapidly adapting  I = Σ_lag W_lag·z(x[t] − x[t − lag])

    z(y) = knee·asinh(y / (knee·s)), where s is y's root mean square in the training data.
    """

    baseline: Tensor  # [channel]
    scale: Tensor  # s, [1 + lag, channel]; infinite for a channel that was dead in training
    largest: Tensor  # the largest departure from the baseline in the training data
    always_moves: Tensor  # [channel]: never constant throughout a training trial

    def __init__(self, settings: AdaptingEncoding, channels: int, seed: int) -> None:
        super().__init__()
        self.settings, self.channels = settings, channels
        self.afferents = settings.slow_afferents + settings.rapid_afferents
        self.memory = max(settings.lags)  # the earlier samples that `features` needs
        generator = torch.Generator().manual_seed(seed)

        def weights_pa(inputs: int, afferents: int) -> nn.Parameter:
            drawn = torch.randn(inputs, afferents, generator=generator)
            return nn.Parameter(settings.initial_spread_pa * drawn)

        self.slow_pa = weights_pa(channels, settings.slow_afferents)
        self.rapid_pa = weights_pa(len(settings.lags) * channels, settings.rapid_afferents)
        self.register_buffer("baseline", torch.zeros(channels))
        self.register_buffer("scale", torch.ones(1 + len(settings.lags), channels))
        self.register_buffer("largest", torch.ones(()))
        self.register_buffer("always_moves", torch.zeros(channels, dtype=torch.bool))

    def with_past(self, signals: Tensor) -> Tensor:
        """[..., time, channel], preceded by `memory` copies of its first sample."""
        first = signals[..., :1, :]
        return torch.cat([*[first] * self.memory, signals], -2)

    def fit(self, trials: Iterable[Tensor]) -> None:
        """Take all scales from [time, channel] training trials, in one pass."""
        self.baseline.zero_()
        means, variances, extremes = [], [], []
        for signals in trials:
            raw = self._raw_features(self.with_past(signals.double()))
            variance, mean = torch.var_mean(raw, 0, correction=0)
            means.append(mean)
            variances.append(variance)
            extremes.append(torch.stack(signals.aminmax(dim=0)))
        low, high = torch.stack(extremes, 1)
        alive = high.amax(0) > low.amin(0)
        if not alive.any():
            raise InputError("the training signals never change: every channel is constant")
        # Every trial counts alike, whatever its length.
        between, mean = torch.var_mean(torch.stack(means), 0, correction=0)
        spread = (between + torch.stack(variances).mean(0)).sqrt()
        self.baseline.copy_(mean[0])
        self.scale.copy_(torch.where(alive & (spread > 0), spread, torch.inf))
        self.largest.copy_(torch.maximum(high - self.baseline, self.baseline - low).max())
        self.always_moves.copy_((high > low)[(high > low).any(1)].all(0) & (high > low).any())

    def _raw_features(self, signals: Tensor) -> Tensor:
        now = signals[..., self.memory :, :]
        changes = [now - signals[..., self.memory - lag : -lag, :] for lag in self.settings.lags]
        return torch.stack([now - self.baseline, *changes], -2)

    def features(self, signals: Tensor) -> Tensor:
        """[..., memory + time, channel] -> z, [..., time, 1 + lag, channel]"""
        knee = self.settings.knee
        y = self._raw_features(signals) / (knee * self.scale)
        # asinh, in operations that PyTorch vectorises.
        return knee * torch.log(y.abs() + (y * y + 1).sqrt()) * y.sign()

    def forward(self, features: Tensor) -> Tensor:
        """z -> currents in pA, [..., time, afferent]"""
        parts = (
            (features[..., 0, :], self.slow_pa),
            (features[..., 1:, :].flatten(-2), self.rapid_pa),
        )
        currents_pa = [z @ (weights.to(z) / len(weights) ** 0.5) for z, weights in parts]
        return torch.cat(currents_pa, -1).to(self.slow_pa)
