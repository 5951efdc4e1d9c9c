"""The integer neuron of SynSense's Xylo, and the host's rounding of its input.

Their numbers are whole, but kept as reals, in which 16 bits are exact. Gradients pass straight
through each rounding.
"""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from zoo.neurons.base import NEURONS, Neuron

State = tuple[Tensor, ...]
Dash = Annotated[int, Field(ge=1, le=15)]
LOWEST, HIGHEST = -(2**15), 2**15 - 1


def _straight_through(whole: Tensor, real: Tensor, slope: Tensor | float = 1) -> Tensor:
    return whole + (real - real.detach()) * slope if real.requires_grad else whole


def _rounded(values: Tensor) -> Tensor:
    return _straight_through((values.detach() + 0.5).floor(), values)


def _spike_count(level: Tensor, most: int) -> Tensor:
    """Return the whole part of `level`, from 0 to `most`. Beyond those its gradient fades."""
    held = level.detach()
    fading = 1 + (held - held.clamp(0.5, most + 0.5)).abs()
    return _straight_through(held.floor().clamp(0, most), level, 1 / (fading * fading))


def _decay(x: Tensor, dash: int) -> Tensor:
    """Return x >> dash, but 1 where x is positive and that gives 0."""
    held = x.detach()
    shifted = (held * 0.5**dash).floor()
    return _straight_through(torch.where((held > 0) & (shifted < 1), 1, shifted), x, 0.5**dash)


@NEURONS.add("rounding")
class Rounding(Neuron):
    """Sends its input as a number of spikes: floor(I + ½), from 0 to `most_spikes`."""

    has_synapses = False
    bursts = True

    model: str = "rounding"
    most_spikes: Annotated[int, Field(ge=1, le=255)] = 15

    def resting_state(self) -> tuple[float, ...]:
        return ()

    def max_rate_hz(self, dt_ms: float) -> float:
        return self.most_spikes * 1000 / dt_ms

    def step(
        self, state: State, current_pa: Tensor, excitation: Tensor, inhibition: Tensor, dt_ms: float
    ) -> tuple[Tensor, State]:
        return _spike_count(current_pa + 0.5, self.most_spikes), ()


@NEURONS.add("xylo")
class Xylo(Neuron):
    """A LIF neuron in 16-bit integers, whose sums saturate. A time constant is 2^dash steps.

    1. the arriving spikes add their weights, which are rounded, to I
    2. I −= decay(I, dash_syn)
    3. V += I − decay(V, dash_mem) + bias, where the bias is the neuron's rounded offset
    4. while V ≥ threshold, up to `most_spikes` times: spike, and subtract the threshold

    decay(x, d) is x >> d, but 1 where x is positive and that gives 0.
    """

    bursts = True
    whole_weights = True

    model: str = "xylo"
    dash_syn: Dash = 3
    dash_mem: Dash = 4
    threshold: Annotated[int, Field(ge=1, le=HIGHEST)] = 2048
    most_spikes: Annotated[int, Field(ge=1, le=31)] = 31  # the chip's outputs have 1

    def resting_state(self) -> tuple[float, ...]:
        return 0.0, 0.0

    def max_rate_hz(self, dt_ms: float) -> float:
        return min(self.most_spikes, HIGHEST / self.threshold) * 1000 / dt_ms

    def step(
        self, state: State, current_pa: Tensor, excitation: Tensor, inhibition: Tensor, dt_ms: float
    ) -> tuple[Tensor, State]:
        v, i = state
        i = (i + (excitation - inhibition)).clamp(LOWEST, HIGHEST)
        i = i - _decay(i, self.dash_syn)
        change = (i - _decay(v, self.dash_mem)).clamp(LOWEST, HIGHEST)
        change = (change + _rounded(current_pa)).clamp(LOWEST, HIGHEST)
        v = (v + change).clamp(LOWEST, HIGHEST)
        # The half keeps the quotient clear of whole numbers, however it is rounded.
        spikes = _spike_count((v + 0.5) / self.threshold, self.most_spikes)
        return spikes, (v - self.threshold * spikes, i)
