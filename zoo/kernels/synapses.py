"""What a projection does to one tile of its targets over a block of steps, and the gradients.

Spikes are summed in one order: by projection, then by source neuron. They are taken one by one
at any activity: with a sum for each sign, a matrix product is no faster even if all sources fire.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from zoo.kernels.interface import CONTRACT, part
from zoo.kernels.lanes import LANES, bits, filled, load, store, where
from zoo.kernels.plan import SPARE_EVENTS


@intrinsic
def ones(_: Any, word: Any) -> Any:
    """How many bits are set."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


@part()
def list_spikes(
    spikes: np.ndarray, neurons: int, rows: range, listed: np.ndarray, events: np.ndarray
) -> None:
    """Append a population's [tile, row, lane] spikes to `events`; row r begins at listed[r]."""
    found = listed[rows.start]
    for row in rows:
        for tile in range(-(-neurons // LANES)):
            lanes, first = spikes[np.uint64(tile), np.uint64(row)], tile * LANES
            left = bits(load(lanes) > 0)
            if neurons - first < LANES:
                left &= (1 << (neurons - first)) - 1
            k, found = found, found + ones(left)
            # Writing a few entries too many is cheaper than a branch that cannot be predicted.
            while True:
                for _ in range(SPARE_EVENTS):
                    lane, event = trailing_zeros(left) % LANES, events[np.uint64(k)]
                    event.neuron, event.row, event.count = first + lane, row, lanes[lane]
                    left, k = left & (left - 1), k + 1
                if not left:
                    break
        listed[np.uint64(row + 1)] = found


@part(fastmath=CONTRACT)
def deliver(
    weights: np.ndarray,
    listed: np.ndarray,
    events: np.ndarray,
    excitation: np.ndarray,
    inhibition: np.ndarray,
    keep_excitation: bool,
    keep_inhibition: bool,
) -> None:
    """Add a row of `weights` for each spike, to what is kept of [step, lane]."""
    zero = filled(weights, 0)
    for t in range(len(excitation)):
        positive = load(excitation[t]) if keep_excitation else zero
        negative = load(inhibition[t]) if keep_inhibition else zero
        for k in range(np.uint64(listed[t]), np.uint64(listed[t + 1])):
            weight = load(weights[events[k].neuron])
            positive += events[k].count * where(weight > 0, weight, 0)
            negative -= events[k].count * where(weight < 0, weight, 0)
        store(excitation[t], positive)
        store(inhibition[t], negative)


class BySource(NamedTuple):
    """A block's spikes sorted by neuron, for each projection: [projection, neuron that fired]."""

    senders: np.ndarray  # [projection]: how many fired
    neuron: np.ndarray
    steps: np.ndarray  # a bit for each step in which it fired
    scratch: np.ndarray  # [neuron], all zero between calls


@part()
def sort_by_source(
    events: np.ndarray, first_row: int, by_source: BySource, projection: int
) -> None:
    scratch, neuron, senders = by_source.scratch, by_source.neuron[projection], 0
    for k in range(len(events)):
        i = events[k].neuron
        neuron[np.uint64(senders)] = i
        senders += scratch[i] == 0
        scratch[i] |= 1 << (events[k].row - first_row)
    for k in range(senders):
        by_source.steps[projection, k], scratch[neuron[k]] = scratch[neuron[k]], 0
    by_source.senders[projection] = senders


@part(fastmath=CONTRACT)
def add_weight_gradients(
    weights: np.ndarray,
    d_weights: np.ndarray,
    neuron: np.ndarray,
    steps: np.ndarray,
    spikes: np.ndarray,
    d_positive: np.ndarray,
    d_negative: np.ndarray,
) -> None:
    """`spikes` is the source's [tile, step, lane]; `neuron` and `steps` are from `BySource`."""
    for k in range(len(neuron)):
        i, left = neuron[k], steps[k]
        counts = spikes[i // np.uint32(LANES), :, i % np.uint32(LANES)]
        positive = negative = filled(weights, 0)
        while left:
            t = np.uint64(trailing_zeros(left))
            positive += counts[t] * load(d_positive[t])
            negative += counts[t] * load(d_negative[t])
            left &= left - 1
        store(d_weights[i], load(d_weights[i]) + where(load(weights[i]) >= 0, positive, negative))


@part(fastmath=CONTRACT)
def add_spike_gradients(
    transposed: np.ndarray, d_positive: np.ndarray, d_negative: np.ndarray, d_spikes: np.ndarray
) -> None:
    """A matrix product, since a silent source has a gradient too: [step, target] · [target, lane].

    Two steps at a time share each load of weights. An odd last step is done twice, to no effect.
    """
    for t in range(0, len(d_positive), 2):
        u = min(t + 1, len(d_positive) - 1)
        first, second = load(d_spikes[t]), load(d_spikes[u])
        for j in range(len(transposed)):
            weight = load(transposed[j])
            excites = weight >= 0
            first += weight * where(excites, d_positive[t, j], filled(weight, d_negative[t, j]))
            second += weight * where(excites, d_positive[u, j], filled(weight, d_negative[u, j]))
        store(d_spikes[t], first)
        store(d_spikes[u], second)
