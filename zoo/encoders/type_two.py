"""Currents for the slowly and fast adapting type II afferents of da Costa et al. 2025."""

import logging

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from zoo.encoders.base import ENCODERS, Encoder, EncoderSettings

log = logging.getLogger(__name__)

_AUTHORS_RATE_HZ = 100.0
# The strongest sensor's shift in a median press of the forearm skin, and how far from it
# another skin's may lie for the published gains to suit it unchanged.
_TYPICAL_PRESS_NM, _TOLERATED_FACTOR = 0.09, 3.0


class TypeTwoEncoding(EncoderSettings):
    """Each sensor drives one afferent for each gain, in pA per nm."""

    kind: str = "type_two"
    slow_gains: tuple[PositiveFloat, ...] = Field(default=(750, 900, 1050, 1200), min_length=1)
    fast_gains: tuple[PositiveFloat, ...] = (1500, 2000)
    # Default: 1 within three times the forearm skin's size. Other signals are scaled to that size.
    nm_per_unit: PositiveFloat | None = None

    @property
    def kinds(self) -> list[str]:
        slow = [f"SAII {gain:g}" for gain in self.slow_gains]
        return slow + [f"FAII {gain:g}" for gain in self.fast_gains]


@ENCODERS.add("type_two")
class TypeTwoEncoder(Encoder):
    """SAII afferents see |x|, and FAII afferents |the change of x in 10 ms|.

    Afferent number = channels · (the gain's place, slow ones first) + channel.
    """

    settings_type = TypeTwoEncoding
    takes_afferent_spikes = True
    nm_per_unit: Tensor

    def __init__(self, settings: TypeTwoEncoding, channels: int, seed: int = 0) -> None:
        super().__init__(settings, channels)
        self.afferents, self.memory = channels * len(settings.kinds), 1
        self.register_buffer("nm_per_unit", torch.tensor(settings.nm_per_unit or 1.0))

    def fit_scales(self, departures: Tensor) -> None:
        strongest = departures.abs().amax(1)
        scale = _TYPICAL_PRESS_NM / float(strongest[strongest > 0].median())
        suits = 1 / _TOLERATED_FACTOR <= scale <= _TOLERATED_FACTOR
        if self.settings.nm_per_unit is None and not suits:
            self.nm_per_unit.fill_(scale)
            log.info("the afferents' gains are per nm, so one unit is taken as %.3g nm", scale)

    def encode(self, signals: Tensor, rate_hz: float) -> Tensor:
        now, before = signals[..., 1:, :], signals[..., :-1, :]
        level = (now - self.baseline).abs()
        change = (now - before).abs() * (rate_hz / _AUTHORS_RATE_HZ)
        slow = [gain * level for gain in self.settings.slow_gains]
        fast = [gain * change for gain in self.settings.fast_gains]
        return self.nm_per_unit * torch.cat(slow + fast, -1)
