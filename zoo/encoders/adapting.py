"""Slowly and rapidly adapting afferents with learned receptive fields."""

import logging
from collections.abc import Iterable
from typing import Literal, Self

import numpy as np
import torch
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator
from torch import Tensor, nn

from _somatozoo.errors import InputError
from zoo.encoders.base import ENCODERS, Augmentation, Encoder, EncoderSettings
from zoo.network import exact

log = logging.getLogger(__name__)


class AdaptingEncoding(EncoderSettings):
    left_out_at_default = ("mixed_afferents", "counts")

    kind: str = "adapting"
    slow_afferents: NonNegativeInt = 48  # which see the signals' level
    rapid_afferents: NonNegativeInt = 208  # which see their change over each of the lags
    mixed_afferents: NonNegativeInt = 0  # which see both
    counts: bool | Literal["auto"] = False  # whether the samples count events
    lags: tuple[PositiveInt, ...] = Field(default=(1, 2, 4, 8, 16), min_length=1)  # in samples
    initial_spread_pa: PositiveFloat = 60.0  # the currents' s.d. before training, roughly
    knee: PositiveFloat = 1.0  # in standard deviations: where compression sets in
    # Multiplies W. At `initial_spread_pa` the weights are of order 1, as usual optimisers expect.
    gain: PositiveFloat = 1.0

    @model_validator(mode="after")
    def _has_afferents(self) -> Self:
        if not self.afferents:
            raise ValueError("slow_afferents, rapid_afferents and mixed_afferents cannot all be 0")
        return self

    @property
    def afferents(self) -> int:
        return self.slow_afferents + self.rapid_afferents + self.mixed_afferents

    def for_snapshots(self) -> Self:
        slow = {"slow_afferents": self.afferents, "rapid_afferents": 0, "mixed_afferents": 0}
        return self.model_copy(update=slow | {"counts": self.counts is True})


@ENCODERS.add("adapting")
class AdaptingEncoder(Encoder):
    """Each afferent's current is a trained mix of all channels. The slow ones come first.

        slowly adapting   I = W·z(x[t] − baseline)
        rapidly adapting  I = Σ_lag W_lag·z(x[t] − x[t − lag])
        mixed             both sums

    z(y) = knee·asinh(y / (knee·s)), where s is y's root mean square in the training data.

    Counts of events are changes already. Their terms are asinh(x[t − lag]) / s, with one s for
    all channels, so that a bin without events gives no current.
    """

    settings_type = AdaptingEncoding
    scale: Tensor  # s, [1 + lag, channel]; infinite for a channel that was dead in training
    always_moves: Tensor  # [channel]: never constant throughout a training trial

    def __init__(self, settings: AdaptingEncoding, channels: int, seed: int = 0) -> None:
        super().__init__(settings, channels)
        self.afferents = settings.afferents
        self.takes_counts = settings.counts is True
        self.memory = max(settings.lags)
        generator = torch.Generator().manual_seed(seed)

        def weights_pa(inputs: int, afferents: int) -> nn.Parameter:
            drawn = torch.randn(inputs, afferents, generator=generator)
            return nn.Parameter(settings.initial_spread_pa / settings.gain * drawn)

        self.slow_pa = weights_pa(channels, settings.slow_afferents)
        self.rapid_pa = weights_pa(len(settings.lags) * channels, settings.rapid_afferents)
        if settings.mixed_afferents:
            inputs = (1 + len(settings.lags)) * channels
            self.mixed_pa = weights_pa(inputs, settings.mixed_afferents)
            for unused in (each for each in self.parameters() if not each.numel()):
                unused.requires_grad_(False)
        self.register_buffer("scale", torch.ones(1 + len(settings.lags), channels))
        self.register_buffer("always_moves", torch.zeros(channels, dtype=torch.bool))

    def fit(self, trials: Iterable[Tensor], baseline: Tensor | None = None) -> None:
        """Take all scales from [time, channel] training trials. The baseline is their mean."""
        self.baseline.zero_()
        means, variances, extremes = [], [], []
        for signals in trials:
            raw = self._raw_features(self._after(None, signals.double()))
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
        if self.takes_counts:
            spread = (spread.square() + mean.square())[:, alive].mean().sqrt().expand_as(spread)
        else:
            self.baseline.copy_(mean[0])
        self.scale.copy_(torch.where(alive & (spread > 0), spread, torch.inf))
        self.largest.copy_(torch.maximum(high - self.baseline, self.baseline - low).max())
        self.always_moves.copy_((high > low)[(high > low).any(1)].all(0) & (high > low).any())
        if dead := (~alive).nonzero()[:, 0].tolist():
            log.warning("channels %s (from 0) never change in training, so they are ignored", dead)

    def _raw_features(self, signals: Tensor) -> Tensor:
        now = signals[..., self.memory :, :]
        if self.takes_counts:
            earlier = [signals[..., self.memory - lag : -lag, :] for lag in self.settings.lags]
            return _asinh(torch.stack([now, *earlier], -2))
        changes = [now - signals[..., self.memory - lag : -lag, :] for lag in self.settings.lags]
        return torch.stack([now - self.baseline, *changes], -2)

    def encode(self, signals: Tensor, rate_hz: float) -> Tensor:
        return self._mix(self._features(exact(self, signals)))

    def encode_augmented(self, signals: Tensor, rate_hz: float, augment: Augmentation) -> Tensor:
        return self._mix(augment(self._features(signals)))

    def _features(self, signals: Tensor) -> Tensor:
        """[..., memory + time, channel] -> z, [..., time, 1 + lag, channel]"""
        knee, raw = self.settings.knee, self._raw_features(signals)
        return raw / self.scale if self.takes_counts else knee * _asinh(raw / (knee * self.scale))

    def _mix(self, features: Tensor) -> Tensor:
        kinds = [
            (features[..., 0, :], self.slow_pa),
            (features[..., 1:, :].flatten(-2), self.rapid_pa),
        ]
        if self.settings.mixed_afferents:
            kinds = [each for each in kinds if each[1].numel()]
            kinds.append((features.flatten(-2), self.mixed_pa))
        currents_pa = [
            z @ (weights.to(z) / (len(weights) ** 0.5 / self.settings.gain)) for z, weights in kinds
        ]
        return (torch.cat(currents_pa, -1) if len(kinds) > 1 else currents_pa[0]).to(self.slow_pa)

    def _departures(self, signals: Tensor) -> Tensor:
        return super()._departures(signals) * self.scale[0].isfinite()

    def stuck_channels(self, signals: Tensor) -> list[int]:
        stuck = (signals == signals[0]).all(0).cpu() & self.always_moves.cpu()
        return stuck.nonzero()[:, 0].tolist()

    def example(self, samples: int, rate_hz: float, random: np.random.Generator) -> np.ndarray:
        if self.takes_counts:
            return random.poisson(float(self.scale.min()) ** 2, (samples, self.channels)) * 1.0
        spread = self.scale[:2].amin(0).nan_to_num(posinf=0).numpy()
        return self.baseline.numpy() + spread * random.normal(size=(samples, self.channels))


def _asinh(y: Tensor) -> Tensor:
    """In operations that PyTorch vectorises."""
    return torch.log(y.abs() + (y * y + 1).sqrt()) * y.sign()
