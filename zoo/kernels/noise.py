"""The compiled twin of `zoo.network.noise`, which explains the generator."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from zoo.kernels.interface import inlined, part
from zoo.kernels.lanes import Lanes, bits, converted, filled, lane_numbers, store

MOST_NOISE_SPIKES = 12  # in one step; fixed, so that the comparisons unroll
MULTIPLIERS = (0x21F0AAAD, 0x735A2D97)
NEURON_STRIDE = 0x9E3779B1
SIGNED = -(2**31)  # added to hashes and levels: AVX2 compares only signed integers


@intrinsic
def mix(typing_context: Any, base: Any, index: Any) -> Any:
    """The hash of base + index·NEURON_STRIDE.

    It is LLVM code because Numba widens integers to 64 bits, and this must wrap at 32.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(32)
        x = builder.add(values[0], builder.mul(values[1], word(NEURON_STRIDE)))
        x = builder.mul(builder.xor(x, builder.lshr(x, word(16))), word(MULTIPLIERS[0]))
        x = builder.mul(builder.xor(x, builder.lshr(x, word(15))), word(MULTIPLIERS[1]))
        return builder.xor(x, builder.lshr(x, word(15)))

    return types.uint32(types.uint32, types.uint32), generate


@inlined
def mix_lanes(x: Lanes) -> Lanes:
    x = (x ^ (x >> 16)) * MULTIPLIERS[0]
    x = (x ^ (x >> 15)) * MULTIPLIERS[1]
    return x ^ (x >> 15)


@part()
def seed_steps(seeds: np.ndarray, key: int, clock: int) -> None:
    """The part of the hash that all neurons share, for each step from `clock` on."""
    for t in range(len(seeds)):
        seeds[t] = mix(key ^ mix(clock + t, 0), 0)


@part()
def draw_background(
    excitation: np.ndarray, seeds: np.ndarray, first: int, levels: np.ndarray, weight_pa: Any
) -> None:
    """Fill [step, lane] with the Poisson input from neuron `first` on."""
    neurons, usual = (lane_numbers() + first) * NEURON_STRIDE, MOST_NOISE_SPIKES // 2
    for t in range(len(excitation)):
        uniform = mix_lanes(neurons + seeds[t]) + SIGNED
        count = filled(uniform, 0)
        for k in range(usual):
            count += converted(uniform > levels[k], count)
        if bits(uniform > levels[usual]):
            for k in range(usual, MOST_NOISE_SPIKES):
                count += converted(uniform > levels[k], count)
        store(excitation[t], weight_pa * converted(count, excitation))
