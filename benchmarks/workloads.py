"""The layer that every library trains in training.py, and its sizes.

    V[t] = (1 − 1/16) · V[t−1] · (1 − S[t−1]) + W · X[t−1] + b        S[t] = V[t] > 1

The gradient passes through S as 1 / (2·(1 + |V − 1|)²), and not through the reset. The loss is
a weighted sum of the spike counts. It is the simplest LIF that all four libraries have.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

TAU_STEPS = 16.0


class Size(NamedTuple):
    inputs: int
    neurons: int
    batch: int
    steps: int
    activity: float = 0.05  # the chance that an input spikes in a step


SIZES = {
    "skin": Size(42, 1024, 10, 1000),
    "texture": Size(24, 128, 32, 256),
    "dense": Size(512, 512, 16, 500),
    "force": Size(30, 40, 1, 25_000),
    "busy": Size(512, 512, 16, 500, activity=0.5),
    "tiny": Size(6, 70, 3, 100),
}


class Workload(NamedTuple):
    spikes: Tensor  # [batch, step, input], bool
    weights: Tensor  # [input, neuron]
    bias: Tensor
    loss_weights: Tensor  # [batch, neuron]


class Contender(NamedTuple):
    train: Callable[[], tuple[Tensor, ...]]  # forward and backward: the gradients of W and b
    spikes: Callable[[], Tensor]  # [batch, step, neuron]


def workload(size: Size) -> Workload:
    """Random, and scaled so that the neurons fire in a few per cent of the steps."""
    generator = torch.Generator().manual_seed(0)
    spikes = torch.rand(size.batch, size.steps, size.inputs, generator=generator) < size.activity
    weights = torch.randn(size.inputs, size.neurons, generator=generator)
    weights = 0.2 * (weights - weights.mean(0)) / (size.inputs * size.activity) ** 0.5
    loss_weights = torch.randn(size.batch, size.neurons, generator=generator)
    return Workload(spikes, weights, torch.full((size.neurons,), 0.05), loss_weights)


def somatozoo(work: Workload, setting: str = "fused") -> Contender:
    """The zoo's LIF. Its synaptic currents and refractory count are computed, though idle here."""
    from zoo.network import Graph, Network

    neuron = {
        **{"capacitance_pf": 1, "leak_ns": 1 / TAU_STEPS, "tau_ex_ms": 1, "tau_in_ms": 1},
        **{"rest_mv": 0, "reset_mv": 0, "threshold_mv": 1, "refractory_ms": 0},
    }
    inputs, neurons = work.weights.shape
    populations = {
        "inputs": {"size": inputs, "neuron": {"model": "source"}},
        "output": {"size": neurons, "neuron": neuron},
    }
    projections = [{"source": "inputs", "target": "output", "delay_ms": 0}]
    network = Network(Graph.parse({"populations": populations, "projections": projections}))
    trained = network.weights_pa["inputs->output"], network.offsets_pa["output"]
    trained[0].data, trained[1].data = work.weights, work.bias

    def counts(bin_steps: int | None) -> Tensor:
        activity = network({"inputs": work.spikes}, observe=["output"], bin_steps=bin_steps)
        return activity.counts["output"]

    def train() -> tuple[Tensor, ...]:
        return torch.autograd.grad((counts(None)[:, 0] * work.loss_weights).sum(), trained)

    return Contender(train, lambda: counts(1))
