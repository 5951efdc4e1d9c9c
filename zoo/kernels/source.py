"""The compiled step of `zoo.neurons.SpikeSource`."""

import numpy as np

from zoo.kernels.interface import NeuronKernel, Pointer


def forward(
    n: int,
    constants: Pointer,
    state: Pointer,
    current: Pointer,
    excitation: Pointer,
    inhibition: Pointer,
    tape: Pointer,
    spikes: Pointer,
) -> int:
    n_fired = 0
    for j in range(n):
        count = np.uint8(current[j])
        spikes[j] = count
        n_fired += int(count > 0)
    return n_fired


def backward(
    n: int,
    constants: Pointer,
    tape: Pointer,
    d_spikes: Pointer,
    d_state: Pointer,
    d_current: Pointer,
    d_excitation: Pointer,
    d_inhibition: Pointer,
) -> None:
    for j in range(n):
        d_current[j] = d_spikes[j]


KERNEL = NeuronKernel(lambda neuron, dt_ms: (), 0, forward, backward)
