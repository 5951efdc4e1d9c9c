"""The networks that every library trains in training.py, and their sizes.

    V[t] = (1 − 1/16) · V[t−1] · (1 − S[t−1]) + W · X[t] + b        S[t] = V[t] > 1

The gradient passes through S as 1 / (2·(1 + |V − 1|)²), and not through the reset. The loss is
a weighted sum of the spike counts. It is the simplest LIF that all the libraries have.

The recurrent workload is two recurrent layers of `zoo.nn.AdLIF`, whose four constants learn.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import zoo

TAU_STEPS = 16.0
RANGES = {"tau_ms": (1.5, 20), "tau_adaptation_ms": (10, 200), "a": (0, 15), "b": (0, 30)}


class Size(NamedTuple):
    inputs: int
    neurons: int
    batch: int
    steps: int
    activity: float = 0.05  # the chance that an input spikes in a step
    recurrent: bool = False


SIZES = {
    "skin": Size(42, 1024, 10, 1000),
    "texture": Size(24, 128, 32, 256),
    "dense": Size(512, 512, 16, 500),
    "force": Size(30, 40, 1, 25_000),
    "recurrent": Size(24, 128, 64, 200, recurrent=True),
}
TINY = Size(6, 70, 3, 70)


class Workload(NamedTuple):
    spikes: Tensor  # [batch, step, input], bool
    weights: Tensor  # [input, neuron]
    bias: Tensor
    loss_weights: Tensor  # [batch, neuron]
    recurrent: bool


class Contender(NamedTuple):
    train: Callable[[], tuple[Tensor, ...]]  # forward and backward: every parameter's gradient
    spikes: Callable[[], Tensor]  # [batch, step, neuron]


def workload(size: Size) -> Workload:
    """Random, and scaled so that the neurons fire in a few per cent of the steps."""
    generator = torch.Generator().manual_seed(0)
    spikes = torch.rand(size.batch, size.steps, size.inputs, generator=generator) < size.activity
    weights = torch.randn(size.inputs, size.neurons, generator=generator)
    weights = 0.2 * (weights - weights.mean(0)) / (size.inputs * size.activity) ** 0.5
    loss_weights = torch.randn(size.batch, size.neurons, generator=generator)
    return Workload(
        spikes, weights, torch.full((size.neurons,), 0.05), loss_weights, size.recurrent
    )


def layers(work: Workload, tau_synapse_ms: float = 0) -> zoo.nn.Sequential:
    inputs, neurons = work.weights.shape
    torch.manual_seed(0)
    first = torch.nn.Linear(inputs, neurons)
    first.weight.data, first.bias.data = work.weights.T.contiguous(), work.bias.clone()
    if not work.recurrent:
        tau_ms = -1 / math.log(1 - 1 / TAU_STEPS)
        return zoo.nn.Sequential(first, zoo.nn.LIF(neurons, tau_ms, tau_synapse_ms=tau_synapse_ms))
    second = torch.nn.Linear(neurons, neurons)
    # Strong enough that about 5 % of each layer fire in a step, as in a trained network.
    first.weight.data *= 25
    second.weight.data *= 25
    adaptive = [
        zoo.nn.AdLIF(neurons, recurrent=True, ranges=RANGES, learn=list(RANGES)) for _ in "12"
    ]
    return zoo.nn.Sequential(first, adaptive[0], second, adaptive[1]).to(work.weights.dtype)


def somatozoo(work: Workload, tau_synapse_ms: float = 0) -> Contender:
    spiking = layers(work, tau_synapse_ms)
    counting, trained = zoo.nn.Sequential(*spiking, zoo.nn.Count()), list(spiking.parameters())

    def train() -> tuple[Tensor, ...]:
        return torch.autograd.grad((counting(work.spikes) * work.loss_weights).sum(), trained)

    return Contender(train, lambda: spiking(work.spikes))
