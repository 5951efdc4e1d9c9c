"""Line up a signal's samples with the network's steps."""

import functools
import math
from fractions import Fraction

import torch
from torch import Tensor

from _somatozoo.errors import InputError


@functools.lru_cache
def _fraction(value: float) -> Fraction:
    return Fraction(value).limit_denominator(10**6)


class SampleHold:
    """Each step sees the newest sample. Whole-number arithmetic keeps long streams in step."""

    def __init__(self, rate_hz: float, dt_ms: float) -> None:
        if not 0.01 <= rate_hz <= 1e7:
            raise InputError(
                f"the sampling rate must be from 0.01 Hz to 10 MHz, not {rate_hz:g} Hz"
            )
        self.steps_per_sample = _fraction(1000 / (float(rate_hz) * dt_ms))

    def steps(self, samples: int) -> int:
        """Return how many steps begin within the first `samples` samples."""
        return math.ceil(samples * self.steps_per_sample)

    def sample_of_step(self, samples: int, after: int = 0) -> Tensor:
        """Return each step's sample within a chunk that follows `after` samples."""
        steps = torch.arange(self.steps(after), self.steps(after + samples))
        ratio = self.steps_per_sample
        return steps * ratio.denominator // ratio.numerator - after
