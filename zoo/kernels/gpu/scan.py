"""A neuron's two kernels as one autograd node.

`forward` updates `state` in place, and tapes each step's distance from threshold. `backward`
turns `d_state` from the gradient of the last state into that of the first, also in place.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from zoo.kernels.gpu import adexp, lif
from zoo.kernels.gpu.lanes import launch
from zoo.neurons import Neuron

KERNELS = {"lif": lif, "adexp": adexp}


def scan(neuron: Neuron, dt_ms: float, state: Tensor, *drive: Tensor) -> tuple[Tensor, Tensor]:
    """`neuron.step` over a block of steps; returns the spikes and the last state.

    `state` is [variable, trial, neuron]. `drive` is current, excitation and inhibition, which
    like the spikes are [step, trial, neuron].
    """
    return _Scan.apply(neuron, dt_ms, state, *(each.contiguous() for each in drive))


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, neuron: Any, dt_ms: float, state: Tensor, *drive: Tensor
    ) -> tuple[Tensor, Tensor]:
        state = state.clone(memory_format=torch.contiguous_format)
        spikes, tape = torch.empty_like(drive[0]), torch.empty_like(drive[0])
        constants = neuron, dt_ms, neuron.held_steps(dt_ms)
        launch(KERNELS[neuron.model].forward, spikes, state, *drive, spikes, tape, *constants)
        context.save_for_backward(spikes, tape)
        context.neuron, context.dt_ms = neuron, dt_ms
        return spikes, state

    @staticmethod
    @once_differentiable
    def backward(context: Any, d_spikes: Tensor, d_state: Tensor) -> tuple[Tensor | None, ...]:
        neuron, (spikes, tape) = context.neuron, context.saved_tensors
        d_state = d_state.clone(memory_format=torch.contiguous_format)
        d_drive = [torch.empty_like(spikes) for _ in range(3)]
        arrays = d_state, *d_drive, d_spikes.contiguous(), spikes, tape
        launch(KERNELS[neuron.model].backward, spikes, *arrays, neuron, context.dt_ms)
        return None, None, d_state, *d_drive
