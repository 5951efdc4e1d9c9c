"""What the encoders of static signals share."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from _somatozoo.errors import InputError

# Signals this many times the largest seen in training are in another unit.
_IMPLAUSIBLE = 25.0


class Encoder(nn.Module, ABC):
    """Maps [..., channel] signals to [..., afferent] currents in pA, sample by sample."""

    baseline: Tensor  # [channel]: the signal without a stimulus
    largest: Tensor  # the largest departure from it in the training data

    def __init__(self, channels: int, afferents: int) -> None:
        super().__init__()
        self.channels, self.afferents = channels, afferents
        self.register_buffer("baseline", torch.zeros(channels))
        self.register_buffer("largest", torch.ones(()))

    def fit(self, stimulated: Tensor, baseline: Tensor) -> None:
        """Take all scales from [sample, channel] training signals."""
        departures = stimulated - baseline
        if not departures.any():
            raise InputError("the training signals never change: every channel is constant")
        self.baseline.copy_(baseline)
        self.largest.copy_(departures.abs().max())
        self._fit_scales(departures)

    @abstractmethod
    def _fit_scales(self, departures: Tensor) -> None: ...

    def check(self, signals: Tensor) -> None:
        """Refuse [..., time, channel] signals that cannot come from the sensor it was fitted to."""
        time, channels = signals.shape[-2:]
        if channels != self.channels:
            hint = " Are time and channel swapped?" * (time == self.channels)
            raise InputError(
                f"there are {channels} channels, but the model takes {self.channels}.{hint}"
            )
        if not signals.numel():
            return
        departures = (signals - self.baseline).abs()
        peak = departures.max()
        if not peak.isfinite():
            *_, sample, channel = (~signals.isfinite()).nonzero()[0].tolist()
            raise InputError(f"sample {sample}, channel {channel} (from 0) is NaN or infinite")
        if peak > _IMPLAUSIBLE * self.largest:
            *_, sample, channel = (departures == peak).nonzero()[0].tolist()
            raise InputError(
                f"sample {sample}, channel {channel} (from 0) is {peak:.4g} from rest, but the "
                f"model's training signals stay within {self.largest:.4g}. Is the unit another "
                "(pm for nm), or an offset left in (wavelengths for shifts)?"
            )
