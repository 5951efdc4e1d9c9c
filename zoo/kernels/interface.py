"""How a neuron's compiled step is written, and how the graph kernels call it.

A step works on one population of one trial, through raw pointers:

    forward(n, constants, state, current, excitation, inhibition, tape, spikes) -> n_fired
    backward(n, constants, tape, d_spikes, d_state, d_current, d_excitation, d_inhibition)

`state` is [variable, n] and is updated in place. `forward` writes to `tape`,
[tape_rows, n], whatever `backward` needs. `backward` turns `d_state` from the
gradient of the new state into that of the old one, and fills the last three.
"""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

Pointer = Any

# A decaying variable is set to zero below this, long before it becomes a
# denormal number, on which many processors are a hundred times slower.
NEGLIGIBLE = np.float32(1e-25)


class NeuronKernel(NamedTuple):
    constants: Callable[[Any, float], tuple[float, ...]]  # from the neuron and dt_ms
    tape_rows: int
    forward: Callable[..., int]
    backward: Callable[..., None]


def _sources_digest() -> str:
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached on disk and free of the interpreter lock."""

    def compile_lazily(function: Callable[..., Any]) -> Any:
        # Numba misses edits to a callee in another file. It names cache files
        # after the function, so a digest in that name makes any edit here count.
        function.__qualname__ += f"_{_DIGEST}"
        return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)

    return compile_lazily


_DIGEST = _sources_digest()


@functools.cache
def _compiled(step: Callable[..., Any], dtype: np.dtype, is_forward: bool) -> Any:
    reals = types.CPointer(numba.from_dtype(dtype))
    if is_forward:
        signature = types.int64(types.int64, *[reals] * 6, types.CPointer(types.uint8))
    else:
        signature = types.void(types.int64, *[reals] * 7)
    return numba.cfunc(signature, cache=True, error_model="numpy")(step)


def forward_address(neuron: NeuronKernel, dtype: np.dtype) -> int:
    return _compiled(neuron.forward, dtype, True).address


def backward_address(neuron: NeuronKernel, dtype: np.dtype) -> int:
    return _compiled(neuron.backward, dtype, False).address


def _call_by_address(result: Any) -> Any:
    @intrinsic
    def call(typing_context: Any, address: Any, n: Any, arrays: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arguments = [values[1]] + [
                context.make_array(kind)(context, builder, builder.extract_value(values[2], i)).data
                for i, kind in enumerate(arrays)
            ]
            returned = context.get_value_type(result)
            step = ir.FunctionType(returned, [argument.type for argument in arguments])
            return builder.call(builder.inttoptr(values[0], step.as_pointer()), arguments)

        return result(types.int64, types.int64, arrays), generate

    return call


# call_forward(address, n, (array, ...)) passes each array as a pointer to its first item.
call_forward = _call_by_address(types.int64)
call_backward = _call_by_address(types.none)


@intrinsic
def eight_bytes(typing_context: Any, array: Any, start: Any) -> Any:
    """array[start : start + 8] of a uint8 array as one integer, to test it at once."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        word = builder.bitcast(builder.gep(data, [values[1]]), ir.IntType(64).as_pointer())
        return builder.load(word, align=1)

    return types.int64(array, types.int64), generate
