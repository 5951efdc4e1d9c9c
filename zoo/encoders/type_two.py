"""Currents for the slowly and fast adapting type II afferents of da Costa et al. 2025."""

import logging

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from _somatozoo.settings import Settings
from zoo.encoders.base import Encoder

log = logging.getLogger(__name__)

_AUTHORS_RATE_HZ = 100.0
# The strongest sensor's shift in a median press of the forearm skin, and how far from it
# another skin's may lie for the published gains to suit it unchanged.
_TYPICAL_PRESS_NM, _TOLERATED_FACTOR = 0.09, 3.0


class TypeTwoEncoding(Settings):
    """Each sensor drives one afferent for each gain, in pA per nm."""

    slow_gains: tuple[PositiveFloat, ...] = Field(default=(750, 900, 1050, 1200), min_length=1)
    fast_gains: tuple[PositiveFloat, ...] = (1500, 2000)
    # Default: 1 for signals of about the forearm skin's size; others are scaled to that size.
    nm_per_unit: PositiveFloat | None = None

    @property
    def kinds(self) -> list[str]:
        slow = [f"SAII {gain:g}" for gain in self.slow_gains]
        return slow + [f"FAII {gain:g}" for gain in self.fast_gains]


class TypeTwoEncoder(Encoder):
    """SAII afferents see |x|, and FAII afferents |the change of x in 10 ms|.

    Afferent number = channels · (the gain's place, slow ones first) + channel.
    """

    nm_per_unit: Tensor

    def __init__(self, settings: TypeTwoEncoding, channels: int) -> None:
        super().__init__(channels, channels * len(settings.kinds))
        self.settings = settings
        self.register_buffer("nm_per_unit", torch.tensor(settings.nm_per_unit or 1.0))

    def _fit_scales(self, departures: Tensor) -> None:
        strongest = departures.abs().amax(1)
        scale = _TYPICAL_PRESS_NM / float(strongest[strongest > 0].median())
        suits = 1 / _TOLERATED_FACTOR <= scale <= _TOLERATED_FACTOR
        if self.settings.nm_per_unit is None and not suits:
            self.nm_per_unit.fill_(scale)
            log.info("the afferents' gains are per nm, so one unit is taken as %.3g nm", scale)

    def forward(self, signals: Tensor, rate_hz: float, previous: Tensor | None = None) -> Tensor:
        """[..., time, channel] -> pA. `previous` is the [..., 1, channel] sample before these."""
        before = torch.cat([signals[..., :1, :] if previous is None else previous, signals], -2)
        level = (signals - self.baseline).abs()
        change = (signals - before[..., :-1, :]).abs() * (rate_hz / _AUTHORS_RATE_HZ)
        slow = [gain * level for gain in self.settings.slow_gains]
        fast = [gain * change for gain in self.settings.fast_gains]
        return self.nm_per_unit * torch.cat(slow + fast, -1)
