"""The compiled twin of `zoo.network.noise`, which explains the generator."""

from typing import Any

import numpy as np

from zoo.kernels.interface import kernel

MOST_NOISE_SPIKES = 12  # in one step; fixed, so that the comparisons unroll and vectorise
MULTIPLIERS = (0x21F0AAAD, 0x735A2D97)
NEURON_STRIDE = 0x9E3779B1


@kernel(inline="always")
def mix(x: Any) -> np.uint32:
    # Numba widens every integer operation; each cast keeps the lanes at 32 bits.
    x = np.uint32(x)
    x = np.uint32(np.uint32(x ^ (x >> 16)) * np.uint32(MULTIPLIERS[0]))
    x = np.uint32(np.uint32(x ^ (x >> 15)) * np.uint32(MULTIPLIERS[1]))
    return np.uint32(x ^ (x >> 15))


@kernel(_nrt=False)
def draw_background(
    excitation: np.ndarray, key: int, step: int, first: int, levels: np.ndarray, weight_pa: Any
) -> None:
    """Fill `excitation` with the Poisson input of the neurons from `first` on."""
    start = np.uint32(mix(key ^ np.int64(mix(step))) + np.uint32(first * NEURON_STRIDE))
    for j in range(len(excitation)):
        uniform = mix(start + np.uint32(np.uint32(j) * np.uint32(NEURON_STRIDE)))
        count = np.int32(0)
        for k in range(MOST_NOISE_SPIKES):
            count = np.int32(count + (uniform > levels[k]))
        excitation[j] = weight_pa * np.float32(count)
