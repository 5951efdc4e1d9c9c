"""What goes into a run of the engine, and what comes out."""

from typing import NamedTuple

from torch import Tensor


class NetworkState(NamedTuple):
    """All that a run needs to carry on where another one stopped."""

    step: int
    variables: Tensor  # [batch, each population's [variable, neuron], flattened]
    recent_spikes: Tensor  # [batch, longest delay, neuron]: those still on their way


class Spikes(NamedTuple):
    """A population's spikes as parallel int64 vectors, sorted by trial, step and neuron."""

    trial: Tensor
    step: Tensor  # from the start of this run
    neuron: Tensor


class Activity(NamedTuple):
    counts: dict[str, Tensor]  # [batch, bin, neuron], differentiable
    spikes: dict[str, Spikes]  # empty unless recorded
    state: NetworkState


class Run(NamedTuple):
    """One checked request, as either backend receives it."""

    inputs: dict[str, Tensor]
    sample_of_step: Tensor
    state: NetworkState
    weights_pa: dict[str, Tensor]
    currents_pa: dict[str, Tensor]
    noise_keys: Tensor | None
    bin_steps: int
    observed: tuple[str, ...]
    record: bool

    @property
    def steps(self) -> int:
        return len(self.sample_of_step)

    @property
    def bins(self) -> int:
        return -(-self.steps // self.bin_steps)
