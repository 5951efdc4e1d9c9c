"""Spikes -> class, at any time."""

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from _somatozoo.settings import Settings


class ClassReading(Settings):
    populations: tuple[str, ...] = Field(default=("output",), min_length=1)
    knee: PositiveFloat = 0.05  # in spikes per step: higher rates are compressed
    # The weights are trained in steps made for picoamperes; this brings them to scale.
    gain: PositiveFloat = 0.5


class ClassReadout(nn.Module):
    """A class's logit is a trained sum over the neurons of ln(1 + rate / knee) − ln 2.

    The rate is the mean since the trial began. So there is an answer after any number of steps,
    it settles as they add up, and one spike count for each neuron is all that has to be kept.
    """

    def __init__(self, settings: ClassReading, neurons: int, classes: int) -> None:
        super().__init__()
        self.settings = settings
        self.weights = nn.Parameter(torch.zeros(neurons, classes))
        self.bias = nn.Parameter(torch.zeros(classes))

    def forward(self, counts: Tensor, steps: Tensor | int) -> Tensor:
        """Spike counts [..., neuron] in the first `steps` steps -> logits [..., class]."""
        levels = torch.log(0.5 + counts * (0.5 / self.settings.knee / steps))
        scores = levels @ self.weights.to(counts) + self.bias.to(counts)
        return self.settings.gain / len(self.weights) * scores
