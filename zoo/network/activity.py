"""What goes into a run of the engine, and what comes out."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zoo.network.layout import Layout
from zoo.neurons import Neuron


class NetworkState(NamedTuple):
    """All that a run needs to carry on where another one stopped."""

    step: int
    variables: Tensor  # [batch, each population's [variable, neuron], flattened]
    recent_spikes: Tensor  # [batch, longest delay, neuron]: those still on their way


def resting_state(
    layout: Layout, neurons: Mapping[str, Neuron], batch: int, like: Tensor
) -> NetworkState:
    """Return the state at rest. Its tensors may be shared, so they must not be written to."""
    rests = tuple((r, size) for n, size in layout.sizes.items() for r in neurons[n].resting_state())
    plain = like.is_cpu and not any(isinstance(rest, Tensor) for rest, _ in rests)
    recent = batch, layout.history, sum(layout.sizes.values())
    return (_shared_rest if plain else _rest)(rests, recent, like.dtype, like.device)


def _rest(
    rests: tuple[tuple[Any, int], ...], recent: tuple[int, ...], dtype: torch.dtype, device: Any
) -> NetworkState:
    with torch.inference_mode(False):  # or it could not be used in training later
        zero = torch.zeros(1, dtype=dtype, device=device)
        variables = torch.cat([zero[:0], *((zero + rest).expand(size) for rest, size in rests)])
        return NetworkState(0, variables.repeat(recent[0], 1), zero.new_zeros(recent))


_shared_rest = functools.lru_cache(8)(_rest)


class Spikes(NamedTuple):
    """A population's spikes as parallel int64 vectors, sorted by trial, step and neuron."""

    trial: Tensor
    step: Tensor  # from the start of this run
    neuron: Tensor


class Activity(NamedTuple):
    counts: dict[
        str, Tensor
    ]  # [batch, bin, neuron], differentiable; of integrators, summed voltages
    spikes: dict[str, Spikes]  # empty unless recorded
    state: NetworkState


class Run(NamedTuple):
    """One checked request, as either backend receives it."""

    inputs: dict[str, Tensor]
    sample_of_step: Tensor
    state: NetworkState
    weights_pa: dict[str, Tensor]
    currents_pa: dict[str, Tensor]
    neurons: dict[str, Neuron]  # with tensors for the constants that differ between neurons
    delays: dict[str, Tensor]  # [source], in steps: of the projections that have one for each
    noise_keys: Tensor | None
    bin_steps: int
    observed: tuple[str, ...]
    record: bool

    @property
    def recorded(self) -> list[str]:
        return [name for name in self.observed if self.record and self.neurons[name].spikes]

    @property
    def steps(self) -> int:
        return self.sample_of_step.shape[0]

    @property
    def bins(self) -> int:
        return -(-self.steps // self.bin_steps)
