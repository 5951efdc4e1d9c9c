"""How a neuron's compiled step is written, and the loops that run it over time.

A step works on lanes: one tile of a population, in one trial. State and tape are tuples of lanes.

    step(constants, state, current, excitation, inhibition) -> spikes, state, tape
    step_back(constants, tape, d_spikes, d_state) -> d_state, d_current, d_excitation, d_inhibition

`tape` is whatever `step_back` needs. That takes the gradient of the new state, and gives that of
the old one. The graph's kernels reach the loops by address, so they are compiled only once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.extending import intrinsic

from zoo.kernels.interface import cached
from zoo.kernels.lanes import LANES, converted, load, load_rows, store, store_rows

Pointer = Any


class NeuronKernel(NamedTuple):
    constants: Callable[[Any, float], tuple[float, ...]]  # from the neuron and dt_ms
    variables: int
    tape_rows: int
    step: Callable[..., Any]
    step_back: Callable[..., Any]


@functools.cache
def forward_address(neuron: NeuronKernel, n_constants: int, dtype: np.dtype) -> int:
    _, variables, tape_rows, step, _ = neuron

    def forward(
        steps: int,
        neurons: int,
        first: int,
        varies: int,  # 0: `current` has one row for all steps
        taping: int,
        constants: Pointer,
        state: Pointer,
        current: Pointer,
        excitation: Pointer,
        inhibition: Pointer,
        tape: Pointer,
        spikes: Pointer,
    ) -> None:
        shape, values = (steps, LANES), carray(constants, n_constants)
        currents, fired = carray(current, shape), carray(spikes, shape)
        positive, negative = carray(excitation, shape), carray(inhibition, shape)
        tapes = carray(tape, (steps, tape_rows, LANES))
        stored = carray(state, (variables, neurons))[:, first:]
        now = load_rows(stored, variables)
        for t in range(steps):
            drive = load(currents[t if varies else 0])
            spiked, now, taped = step(values, now, drive, load(positive[t]), load(negative[t]))
            store(fired[t], converted(spiked, fired))
            if taping:
                store_rows(tapes[t], taped)
        store_rows(stored, now)

    reals = types.CPointer(numba.from_dtype(dtype))
    arguments = (*[types.int64] * 5, *[reals] * 6, types.CPointer(types.uint8))
    return _compile(forward, step, dtype, arguments)


@functools.cache
def backward_address(neuron: NeuronKernel, n_constants: int, dtype: np.dtype) -> int:
    _, variables, tape_rows, _, step_back = neuron

    def backward(
        steps: int,
        neurons: int,
        first: int,
        varies: int,  # 0: all steps add to one row of `d_current`
        constants: Pointer,
        tape: Pointer,
        d_spikes: Pointer,
        d_state: Pointer,
        d_current: Pointer,
        d_positive: Pointer,  # by a positive weight that arrives
        d_negative: Pointer,  # by a negative one
    ) -> None:
        shape, values = (steps, LANES), carray(constants, n_constants)
        d_currents, d_fired = carray(d_current, shape), carray(d_spikes, shape)
        positive, negative = carray(d_positive, shape), carray(d_negative, shape)
        tapes = carray(tape, (steps, tape_rows, LANES))
        stored = carray(d_state, (variables, neurons))[:, first:]
        d_now = load_rows(stored, variables)
        for t in range(steps - 1, -1, -1):
            taped = load_rows(tapes[t], tape_rows)
            d_now, d_drive, d_ex, d_in = step_back(values, taped, load(d_fired[t]), d_now)
            row = d_currents[t if varies else 0]
            store(row, load(row) + d_drive)
            store(positive[t], d_ex)
            store(negative[t], -d_in)
        store_rows(stored, d_now)

    reals = types.CPointer(numba.from_dtype(dtype))
    return _compile(backward, step_back, dtype, (*[types.int64] * 4, *[reals] * 7))


_COMPILED: list[Any] = []  # an address is good only while its function lives


def _compile(loop: Callable[..., None], step: Any, dtype: np.dtype, arguments: Any) -> int:
    # Cache files of its own for each model, so that two processes never race for one.
    loop.__qualname__ = f"{step.__module__.rpartition('.')[2]}_{loop.__name__}_{dtype}"
    _COMPILED.append(cached(numba.cfunc, loop, types.void(*arguments)))
    return _COMPILED[-1].address


@intrinsic
def call(_: Any, address: Any, numbers: Any, arrays: Any) -> Any:
    """Call a loop with some integers, then each array as a pointer to its first item."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arguments = [builder.extract_value(values[1], i) for i in range(len(numbers))] + [
            context.make_array(kind)(context, builder, builder.extract_value(values[2], i)).data
            for i, kind in enumerate(arrays)
        ]
        loop = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], loop.as_pointer()), arguments)

    return types.none(types.int64, types.UniTuple(types.int64, len(numbers)), arrays), generate
