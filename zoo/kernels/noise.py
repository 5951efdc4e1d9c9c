"""The compiled twin of `zoo.network.noise`, which explains the generator."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from zoo.kernels.interface import kernel

MOST_NOISE_SPIKES = 12  # in one step; fixed, so that the comparisons unroll and vectorise
MULTIPLIERS = (0x21F0AAAD, 0x735A2D97)
NEURON_STRIDE = 0x9E3779B1


@intrinsic
def mix(typing_context: Any, base: Any, index: Any) -> Any:
    """The hash of base + index·NEURON_STRIDE.

    It is LLVM code because Numba widens integers to 64 bits, which halves the vector lanes.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(32)
        x = builder.add(values[0], builder.mul(values[1], word(NEURON_STRIDE)))
        x = builder.mul(builder.xor(x, builder.lshr(x, word(16))), word(MULTIPLIERS[0]))
        x = builder.mul(builder.xor(x, builder.lshr(x, word(15))), word(MULTIPLIERS[1]))
        return builder.xor(x, builder.lshr(x, word(15)))

    return types.uint32(types.uint32, types.uint32), generate


@kernel(inline="always")
def draw_up_to(
    most: int, excitation: np.ndarray, base: int, levels: np.ndarray, weight_pa: Any
) -> bool:
    """Draw counts of up to `most`, and say whether any should have been larger."""
    largest = np.uint32(0)
    for j in range(len(excitation)):
        uniform = mix(base, j)
        count = np.float32(0)
        for k in range(most):
            count = np.float32(k + 1) if uniform > levels[k] else count
        excitation[j] = weight_pa * count
        largest = max(largest, uniform)
    return largest > levels[min(most, MOST_NOISE_SPIKES - 1)]


@kernel(_nrt=False)
def draw_background(
    excitation: np.ndarray, key: int, step: int, first: int, levels: np.ndarray, weight_pa: Any
) -> None:
    """Fill `excitation` with the Poisson input of the neurons from `first` on."""
    base = np.uint32(mix(key ^ mix(step, 0), 0) + first * NEURON_STRIDE)
    # Half of the comparisons are enough for most steps.
    if draw_up_to(MOST_NOISE_SPIKES // 2, excitation, base, levels, weight_pa):
        draw_up_to(MOST_NOISE_SPIKES, excitation, base, levels, weight_pa)
