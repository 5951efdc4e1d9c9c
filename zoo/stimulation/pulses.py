"""Spikes as stimulation pulses.

Each spike starts a cathodic phase, which an equal anodic one balances. Each neuron gets a channel.
Pulses that would overlap on one channel are refused, with their times. The table has a row for each
pulse, in order of trial and time:

    trial,channel,onset_s,cathodic_ua,cathodic_us,gap_us,anodic_ua,anodic_us
"""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from _somatozoo.errors import InputError
from _somatozoo.files import write_text
from _somatozoo.settings import Settings

_ROUNDING = 1e-9  # a value that meets a limit exactly is within it


class Pulse(Settings):
    """A cathodic phase, a gap, and an anodic phase of equal size. The defaults are the paper's."""

    amplitude_ua: PositiveFloat = 160.0  # of each phase; the paper's
    width_us: PositiveFloat = 100.0  # of each phase
    gap_us: NonNegativeFloat = 0.0  # between the phases
    max_charge_nc: PositiveFloat = 120.0  # catches a slip of the pen; it is no safety limit

    @property
    def charge_nc(self) -> float:
        """Of each phase."""
        return self.amplitude_ua * self.width_us / 1000

    @property
    def duration_us(self) -> float:
        return 2 * self.width_us + self.gap_us

    @model_validator(mode="after")
    def _within_the_charge_limit(self) -> Self:
        if self.charge_nc > self.max_charge_nc + _ROUNDING:
            raise ValueError(
                f"{self.amplitude_ua:g} µA for {self.width_us:g} µs is {self.charge_nc:g} nC a "
                f"phase, above the limit of {self.max_charge_nc:g} nC (max_charge_nc)"
            )
        return self


class PulseRow(NamedTuple):
    trial: int
    channel: int
    onset_s: float
    cathodic_ua: float  # negative
    cathodic_us: float
    gap_us: float
    anodic_ua: float
    anodic_us: float


def pulse_train(
    times_s: ArrayLike, pulse: Pulse | None = None, channels: ArrayLike = 0, trials: ArrayLike = 0
) -> list[PulseRow]:
    """A pulse for each spike, in order of trial and time.

    `channels` and `trials` are one number, or one for each spike. Pulses that would overlap on
    a channel are refused.
    """
    pulse = pulse or Pulse()
    onsets_s = np.atleast_1d(np.asarray(times_s, float))
    if onsets_s.ndim != 1 or not np.isfinite(onsets_s).all() or (onsets_s < 0).any():
        raise InputError("spike times must be a list of finite numbers, none of them negative")
    channel = _counting_numbers(channels, len(onsets_s), "channel")
    trial = _counting_numbers(trials, len(onsets_s), "trial")

    order = np.lexsort((onsets_s, channel, trial))
    same_train = (np.diff(trial[order]) == 0) & (np.diff(channel[order]) == 0)
    overlaps = same_train & (np.diff(onsets_s[order]) < pulse.duration_us / 1e6 - _ROUNDING)
    if overlaps.any():
        first, second = order[overlaps.argmax() :][:2]
        raise InputError(
            f"the pulses at {onsets_s[first]:.9g} s and {onsets_s[second]:.9g} s would overlap "
            f"(trial {trial[first]}, channel {channel[first]}), since each lasts "
            f"{pulse.duration_us:g} µs"
        )
    shape = (-pulse.amplitude_ua, pulse.width_us, pulse.gap_us, pulse.amplitude_ua, pulse.width_us)
    return [
        PulseRow(int(trial[spike]), int(channel[spike]), round(float(onsets_s[spike]), 9), *shape)
        for spike in np.lexsort((channel, onsets_s, trial))
    ]


def write_pulses(path: Path | str, rows: Iterable[PulseRow]) -> None:
    """As CSV, with the fields of `PulseRow` as columns."""
    # Without exponents, which a stimulator's software may not read.
    numbers = ([f"{value:.9f}".rstrip("0").rstrip(".") for value in row] for row in rows)
    write_text(Path(path), "".join(",".join(line) + "\n" for line in (PulseRow._fields, *numbers)))


def _counting_numbers(given: ArrayLike, spikes: int, kind: str) -> np.ndarray:
    values = np.asarray(given, float)
    if values.shape not in ((), (spikes,)):
        raise InputError(f"there are {spikes} spikes, but {values.size} {kind} numbers")
    wrong = ~((values >= 0) & (values < 2**53) & (values == np.round(values)))
    if wrong.any():
        raise InputError(f"a {kind} must be a whole number from 0, not {values[wrong][0]:g}")
    return np.broadcast_to(values.astype(np.int64), spikes)
