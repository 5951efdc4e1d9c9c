"""Counter-based background noise.

A neuron's Poisson count is a hash of (the trial's key, step, neuron), compared
with the distribution's cumulative levels. There is no generator state, so a
trial's noise does not depend on threads, batch size, chunking or backend.
"""

import functools
import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from zoo.kernels.background import MOST_NOISE_SPIKES, MULTIPLIERS, NEURON_STRIDE

_LOW_32_BITS = 0xFFFFFFFF

Integers = TypeVar("Integers", int, Tensor)


def _mix(x: Integers) -> Integers:
    # Both multipliers are below 2³¹, so no product overflows an int64.
    x = x & _LOW_32_BITS
    x = ((x ^ (x >> 16)) * MULTIPLIERS[0]) & _LOW_32_BITS
    x = ((x ^ (x >> 15)) * MULTIPLIERS[1]) & _LOW_32_BITS
    return x ^ (x >> 15)


def noise_keys(seed: int, trials: Tensor | Sequence[int], repeat: int = 0) -> Tensor:
    """A key for each trial number. `repeat` tells apart presentations of one trial."""
    return _mix(_mix(_mix(seed) + repeat) + torch.as_tensor(trials, dtype=torch.int64))


@functools.cache
def poisson_levels(mean: float) -> np.ndarray:
    """A uniform 32-bit number exceeds a Poisson-distributed count of these levels."""
    chances = [math.exp(-mean) * mean**k / math.factorial(k) for k in range(MOST_NOISE_SPIKES)]
    cumulative = np.cumsum(chances)
    return np.minimum(cumulative * 2.0**32, _LOW_32_BITS).astype(np.uint32)


def background_counts(keys: Tensor, step: int, neurons: slice, mean: float) -> Tensor:
    """[trial, neuron] noise spikes in one step, for a range of the network's neurons."""
    index = torch.arange(neurons.start, neurons.stop, device=keys.device)
    uniform = _mix(_mix(keys ^ _mix(step))[:, None] + index * NEURON_STRIDE)
    levels = torch.as_tensor(poisson_levels(mean).astype(np.int64), device=keys.device)
    return torch.bucketize(uniform, levels)
