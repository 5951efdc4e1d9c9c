"""A network as the flat tables that the compiled kernels read."""

from typing import NamedTuple

import numpy as np

from zoo.kernels.noise import MOST_NOISE_SPIKES

# Time is walked in segments. The backward pass keeps only each segment's first
# state and recomputes the rest, so that its tape stays in the processor's cache.
SEGMENT_STEPS = 64

ABSENT = -1

# A field that ends in `_at` is where the population's part of a flat array begins.
POPULATION = np.dtype(
    [
        ("neurons", np.int64),
        ("neurons_at", np.int64),
        ("state_at", np.int64),
        ("constants_at", np.int64),
        ("tape_at", np.int64),
        ("input_at", np.int64),  # ABSENT: no input
        ("counts_at", np.int64),  # ABSENT: its spikes are neither counted nor recorded
        ("projections_at", np.int64),
        ("projections", np.int64),
        ("forward", np.int64),
        ("backward", np.int64),  # ABSENT: no gradient passes through it
        ("noisy", np.int64),
        ("noise_levels", np.uint32, (MOST_NOISE_SPIKES,)),
    ]
)

# Sorted by target.
PROJECTION = np.dtype(
    [
        ("source", np.int64),
        ("delay", np.int64),
        ("weights_at", np.int64),
        ("backpropagate", np.int64),
    ]
)


class Plan(NamedTuple):
    populations: np.ndarray
    projections: np.ndarray
    constants: np.ndarray
    noise_pa: np.ndarray  # [population]
    weights: np.ndarray
    offsets: np.ndarray  # [neuron]
    sample_of_step: np.ndarray
    first_step: int
    bin_steps: int
    history: int  # the longest delay, in steps
    state_width: int
    tape_width: int


class Workspace(NamedTuple):
    """One thread's scratch arrays. A row is a step: `history` old ones, then a segment."""

    state: np.ndarray
    spikes: np.ndarray  # [row, neuron]
    fired: np.ndarray  # [row, neuron]: per population, the indices of those that fired
    n_fired: np.ndarray  # [row, population]
    drive: np.ndarray  # [3, largest population]: current, excitation, inhibition
    tape: np.ndarray  # [1 or SEGMENT_STEPS, tape width]


def new_workspace(plan: Plan, tape_steps: int) -> Workspace:
    rows, neurons, dtype = plan.history + SEGMENT_STEPS, len(plan.offsets), plan.offsets.dtype
    largest = plan.populations[plan.populations["neurons"].argmax()]
    return Workspace(
        _aligned(1, plan.state_width, dtype, largest["state_at"])[0, : plan.state_width],
        np.empty((rows, neurons), np.uint8),
        np.empty((rows, neurons), np.int32),
        np.empty((rows, len(plan.populations)), np.int32),
        _aligned(3, largest["neurons"], dtype, 0),
        _aligned(tape_steps, plan.tape_width, dtype, largest["tape_at"]),
    )


def _aligned(rows: int, least_width: int, dtype: np.dtype, column: int) -> np.ndarray:
    """An empty matrix in which `column` starts a cache line in every row.

    A vector load that straddles two lines costs double.
    """
    per_line = 64 // dtype.itemsize
    width = -(-int(least_width) // per_line) * per_line
    spare = np.empty(rows * width + per_line, dtype)
    start = -(spare.ctypes.data // dtype.itemsize + int(column)) % per_line
    return spare[start : start + rows * width].reshape(rows, width)
