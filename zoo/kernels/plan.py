"""A network as the flat tables that the compiled kernels read.

A population is cut into tiles of LANES neurons. One tile runs through a block of steps before
the next one starts, so that its state stays in registers and its weights in the cache.
"""

from typing import NamedTuple

import numpy as np

from zoo.kernels.lanes import LANES
from zoo.kernels.noise import MOST_NOISE_SPIKES

# Time is walked in segments. The backward pass keeps only each segment's first state and
# recomputes the rest, so that its tape stays in the cache. At most 64: a step is a bit.
SEGMENT_STEPS = 64

ABSENT = -1

# A field that ends in `_at` is where the population's part of a flat array begins.
POPULATION = np.dtype(
    [
        ("neurons", np.int64),
        ("neurons_at", np.int64),
        ("tiles", np.int64),
        ("tiles_at", np.int64),
        ("variables", np.int64),
        ("state_at", np.int64),
        ("constants_at", np.int64),
        ("tape_rows", np.int64),
        ("tape_at", np.int64),
        ("events_at", np.int64),
        ("input_at", np.int64),  # ABSENT: no input
        ("counts_at", np.int64),  # ABSENT: its spikes are neither counted nor recorded
        ("projections_at", np.int64),
        ("projections", np.int64),
        ("forward", np.int64),  # ABSENT: a spike source
        ("backward", np.int64),
        ("differentiable", np.int64),
        ("sends", np.int64),  # 0: no projection starts here, so its tiles can be shared out
        ("noisy", np.int64),
        ("noise_levels", np.int32, (MOST_NOISE_SPIKES,)),
    ]
)

# Sorted by target.
PROJECTION = np.dtype(
    [
        ("source", np.int64),
        ("delay", np.int64),
        ("weights_at", np.int64),
        ("transposed_at", np.int64),  # ABSENT: no gradient passes back to the source
    ]
)

# Populations that form a loop, and so take turns in blocks as short as its delay; or a single one.
STAGE = np.dtype([("first", np.int64), ("stop", np.int64), ("block_steps", np.int64)])


# A spike on its way. `count` is how often the neuron fired in that step.
EVENT = np.dtype([("neuron", np.uint32), ("row", np.int32), ("count", np.float32)], align=True)
SPARE_EVENTS = 4  # after each population's list


class Plan(NamedTuple):
    """What depends on the graph alone."""

    stages: np.ndarray
    populations: np.ndarray
    projections: np.ndarray
    constants: np.ndarray
    noise_pa: np.ndarray  # [population]
    history: int  # the longest delay, in steps


class Batch(NamedTuple):
    """What is new in each run."""

    weights: np.ndarray  # [row, lane]: each projection as `packed` gives it
    offsets: np.ndarray  # [neuron]
    currents: np.ndarray  # [trial, sample, column]
    source_spikes: np.ndarray  # [trial, sample, column], uint8
    noise_keys: np.ndarray
    sample_of_step: np.ndarray
    first_step: int
    bin_steps: int


class Share(NamedTuple):
    """One thread's task: a trial, and in it one of `parts` ranges of the last layers' tiles.

    Every part computes the layers before those for itself, so no thread waits for another.
    """

    trial: int
    part: int
    parts: int


class Workspace(NamedTuple):
    """One thread's scratch arrays. A row is a step: `history` old ones, then a segment."""

    state: np.ndarray
    spikes: np.ndarray  # [tile, row, lane]
    events: np.ndarray  # the same, of the populations that send
    listed: np.ndarray  # [population, row]: where its events of that row begin
    seeds: np.ndarray  # [step]: of the noise
    current: np.ndarray  # [step, lane], like the next two: the drive of the tile in hand
    excitation: np.ndarray
    inhibition: np.ndarray
    tape: np.ndarray  # [row, lane]; empty unless gradients are wanted


class Room(NamedTuple):
    """The sizes of a workspace."""

    variables: int
    tiles: int
    events: int
    tape_rows: int
    largest: int  # population


def new_workspace(plan: Plan, room: Room, taping: bool) -> Workspace:
    rows, dtype = plan.history + SEGMENT_STEPS, plan.constants.dtype
    reals = aligned(3 * SEGMENT_STEPS + taping * room.tape_rows, dtype)
    current, excitation, inhibition = reals[: 3 * SEGMENT_STEPS].reshape(3, SEGMENT_STEPS, LANES)
    return Workspace(
        np.empty(room.variables, dtype),
        aligned(room.tiles * rows, np.dtype(np.uint8)).reshape(room.tiles, rows, LANES),
        np.empty(room.events, EVENT),
        np.empty((len(plan.populations), rows + 1), np.int64),
        np.empty(SEGMENT_STEPS, np.int32),
        current,
        excitation,
        inhibition,
        reals[3 * SEGMENT_STEPS :],
    )


def aligned(rows: int, dtype: np.dtype) -> np.ndarray:
    """An empty [row, lane] that starts a cache line. A load that straddles two costs double."""
    spare = np.empty(rows * LANES + 64, dtype)
    start = -spare.__array_interface__["data"][0] % 64 // dtype.itemsize
    return spare[start : start + rows * LANES].reshape(rows, LANES)


def tiles_for(neurons: int) -> int:
    return -(-neurons // LANES)


def packed(matrices: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
    """Each [source, target] as [tile of targets, source, lane], padded with zeros, end to end."""
    rows = aligned(sum(len(each) * tiles_for(each.shape[1]) for each in matrices), dtype)
    for matrix, tiled in zip(matrices, _tiled(rows, [m.shape for m in matrices]), strict=True):
        full, rest = divmod(matrix.shape[1], LANES)
        tiled[:, :full] = matrix[:, : full * LANES].reshape(len(matrix), full, LANES)
        if rest:
            tiled[:, full, :rest], tiled[:, full, rest:] = matrix[:, -rest:], 0
    return rows


def unpacked(rows: np.ndarray, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    return [
        np.ascontiguousarray(tiled.reshape(sources, -1)[:, :targets])
        for tiled, (sources, targets) in zip(_tiled(rows, shapes), shapes, strict=True)
    ]


def _tiled(rows: np.ndarray, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    """Each matrix's part of `rows`, seen as [source, tile, lane]."""
    views, start = [], 0
    for sources, targets in shapes:
        stop = start + sources * tiles_for(targets)
        views.append(rows[start:stop].reshape(-1, sources, LANES).swapaxes(0, 1))
        start = stop
    return views
