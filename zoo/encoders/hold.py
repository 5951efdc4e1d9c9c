"""Line up a signal's samples with the network's steps."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from _somatozoo.errors import InputError


class SampleHold:
    """Each step sees the newest sample. Whole-number arithmetic keeps long streams in step."""

    def __init__(self, rate_hz: float, dt_ms: float) -> None:
        if not 0.01 <= rate_hz <= 1e7:
            raise InputError(
                f"the sampling rate must be from 0.01 Hz to 10 MHz, not {rate_hz:g} Hz"
            )
        self.steps_per_sample = Fraction(1000 / (float(rate_hz) * dt_ms)).limit_denominator(10**6)

    def steps(self, samples: int) -> int:
        """How many steps begin within the first `samples` samples."""
        return math.ceil(samples * self.steps_per_sample)

    def sample_of_step(self, samples: int, after: int = 0) -> Tensor:
        """For each step of a chunk that follows `after` samples, its sample within the chunk."""
        steps = torch.arange(self.steps(after), self.steps(after + samples))
        ratio = self.steps_per_sample
        return steps * ratio.denominator // ratio.numerator - after
