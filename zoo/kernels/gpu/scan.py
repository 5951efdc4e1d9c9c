"""A neuron's two kernels as one autograd node."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from zoo.kernels.gpu.lanes import launch
from zoo.kernels.gpu.source import drives_of, kernels_of
from zoo.kernels.tracing import Step


def scan(
    step: Step, numbers: Tensor, each: Tensor, state: Tensor, *drives: Tensor
) -> tuple[Tensor, Tensor]:
    """Run a step over a block of steps; return the output and the last state.

    `each` is [constant, neuron], and `state` [variable, trial, neuron]. `drives` are current,
    excitation and inhibition, which like the output are [step, trial, neuron].
    """
    return _Scan.apply(step, numbers, each, state, *(drive.contiguous() for drive in drives))


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, step: Step, numbers: Tensor, each: Tensor, state: Tensor, *drives: Tensor
    ) -> tuple[Tensor, Tensor]:
        state, kernels = state.clone(memory_format=torch.contiguous_format), kernels_of(step)
        output = torch.empty_like(drives[0])
        tape = output.new_empty(len(output), max(kernels.tape_rows, 1), *output.shape[1:])
        launch(
            kernels.forward, output, output.shape[2], numbers, each, state, output, tape, *drives
        )
        context.save_for_backward(numbers, each, tape)
        context.step = step
        return output, state

    @staticmethod
    @once_differentiable
    def backward(context: Any, d_output: Tensor, d_state: Tensor) -> tuple[Tensor | None, ...]:
        step, (numbers, each, tape) = context.step, context.saved_tensors
        d_state, d_output = (
            d_state.clone(memory_format=torch.contiguous_format),
            d_output.contiguous(),
        )
        d_each = each.new_zeros(len(each), *d_output.shape[1:])
        d_drives = {k: torch.empty_like(d_output) for k in drives_of(step)}
        arrays = d_state, d_output, tape, d_each, *(d_drives.get(k, d_output) for k in range(3))
        launch(kernels_of(step).backward, d_output, d_output.shape[2], numbers, each, *arrays)
        return None, None, d_each.sum(1), d_state, *map(d_drives.get, range(3))
