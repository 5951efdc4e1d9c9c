"""Trials through any graph, backward in time.

Gradients are linear, so each part of a trial passes back what its own tiles contribute.
"""

from typing import NamedTuple

import numpy as np

from zoo.kernels.forward import Timeline, advance, columns, restore, tape_row
from zoo.kernels.interface import inlined, kernel, part
from zoo.kernels.lanes import LANES, filled, load, load_some, store, store_some
from zoo.kernels.neuron import call
from zoo.kernels.plan import ABSENT, SEGMENT_STEPS, Batch, Plan, Room, Share, Workspace, aligned
from zoo.kernels.shares import claim, clear, copy_owned_state, flush, owned_tiles, tiles_of
from zoo.kernels.synapses import (
    BySource,
    add_spike_gradients,
    add_weight_gradients,
    sort_by_source,
)


class Given(NamedTuple):
    """The gradients of a run's results, by trial."""

    counts: np.ndarray
    variables: np.ndarray
    recent: np.ndarray


class Gradients(NamedTuple):
    """Those of its arguments. Each is to be summed over its first axis."""

    weights: np.ndarray  # [task, row, lane]
    offsets: np.ndarray  # [task, neuron]
    currents: np.ndarray  # [part, trial, ...], like the rest; without samples if not wanted
    source_spikes: np.ndarray
    variables: np.ndarray
    recent: np.ndarray


class BackWorkspace(NamedTuple):
    transposed: np.ndarray  # the weights, packed from [target, source]
    d_spikes: np.ndarray  # [tile, row, lane]
    by_source: BySource


def new_back_workspace(plan: Plan, room: Room, transposed: np.ndarray) -> BackWorkspace:
    shape = len(plan.projections), room.largest + 1
    by_source = BySource(
        np.empty(shape[0], np.int64),
        np.empty(shape, np.uint32),
        np.empty(shape, np.int64),
        np.zeros(shape[1], np.int64),
    )
    d_spikes = aligned(room.tiles * (plan.history + SEGMENT_STEPS), transposed.dtype)
    return BackWorkspace(transposed, d_spikes.reshape(room.tiles, -1, LANES), by_source)


@inlined
def add_some(target: np.ndarray, row: np.ndarray) -> None:
    store_some(target, load_some(target) + load(row))


@inlined
def retreat_tile(
    plan: Plan,
    batch: Batch,
    work: Workspace,
    back: BackWorkspace,
    d: Gradients,
    share: Share,
    task: int,
    p: int,
    tile: int,
    start: int,
    stop: int,
) -> None:
    """Undo `run_tile`."""
    population, steps, within = plan.populations[p], stop - start, start % SEGMENT_STEPS
    row, is_source = plan.history + within, population.forward == ABSENT
    d_own = back.d_spikes[population.tiles_at + tile, row:]
    d_inputs = (d.source_spikes if is_source else d.currents)[share.part, share.trial]
    varies = population.input_at != ABSENT and len(d_inputs) > 0
    d_current = d_own if is_source else work.current
    d_positive, d_negative = work.excitation[:steps], work.inhibition[:steps]
    if not is_source:
        for t in range(steps if varies else 1):
            store(d_current[t], filled(d_current, 0))
        numbers = (steps, population.neurons, tile * LANES, int(varies))
        constants = plan.constants[population.constants_at :]
        tape = work.tape[tape_row(population, tile, within) :]
        d_state = d.variables[share.part, share.trial, population.state_at :]
        arrays = (constants, tape, d_own, d_state, d_current, d_positive, d_negative)
        call(population.backward, numbers, arrays)

    d_offsets = d.offsets[task, columns(population.neurons_at, population, tile)]
    own_input = columns(population.input_at, population, tile)
    for t in range(steps if varies or is_source else 1):
        add_some(d_offsets, d_current[t])
        if varies:
            add_some(d_inputs[batch.sample_of_step[start + t], own_input], d_current[t])

    for k in range(population.projections_at, population.projections_at + population.projections):
        projection, by_source = plan.projections[k], back.by_source
        source, sent = plan.populations[projection.source], row - projection.delay
        at = projection.weights_at + tile * source.neurons
        add_weight_gradients(
            batch.weights[at:],
            d.weights[task, at:],
            by_source.neuron[k, : by_source.senders[k]],
            by_source.steps[k],
            work.spikes[source.tiles_at :, sent:],
            d_positive,
            d_negative,
        )
        for sender in range(source.tiles if projection.transposed_at != ABSENT else 0):
            at = projection.transposed_at + sender * population.neurons
            transposed = back.transposed[columns(at, population, tile)][:LANES]
            d_sent = back.d_spikes[source.tiles_at + sender, sent:]
            add_spike_gradients(transposed, d_positive, d_negative, d_sent)


@part()
def retreat(
    plan: Plan,
    batch: Batch,
    work: Workspace,
    back: BackWorkspace,
    d: Gradients,
    share: Share,
    task: int,
    start: int,
    stop: int,
) -> None:
    """Undo `advance` over one taped segment."""
    for s in range(len(plan.stages) - 1, -1, -1):
        stage = plan.stages[s]
        last = stop - 1 - (stop - 1 - start) % stage.block_steps
        for begin in range(last, start - 1, -stage.block_steps):
            end = min(begin + stage.block_steps, stop)
            for p in range(stage.stop - 1, stage.first - 1, -1):
                population = plan.populations[p]
                if not population.differentiable:
                    continue
                for k in range(population.projections):
                    projection = plan.projections[population.projections_at + k]
                    sent = plan.history + begin - start - projection.delay
                    listed = work.listed[projection.source]
                    events = work.events[listed[sent] : listed[sent + end - begin]]
                    sort_by_source(events, sent, back.by_source, population.projections_at + k)
                for tile in tiles_of(population, share):
                    retreat_tile(plan, batch, work, back, d, share, task, p, tile, begin, end)


@part()
def seed(
    plan: Plan,
    d_spikes: np.ndarray,
    share: Share,
    steps: range,
    bin_steps: int,
    d_counts: np.ndarray,
    d_recent: np.ndarray,
) -> None:
    """Start a segment's spike gradients from those of the counts, and of the later steps."""
    zero = filled(d_spikes, 0)
    for population in plan.populations:
        counted = owned_tiles(population, share) if population.counts_at != ABSENT else range(0)
        for tile in tiles_of(population, share) if population.differentiable else range(0):
            rows = d_spikes[population.tiles_at + tile]
            for row in range(plan.history):
                store(rows[row], zero)
            own, step = columns(population.counts_at, population, tile), steps.start
            for which in range(step // bin_steps, (steps.stop - 1) // bin_steps + 1):
                value = load_some(d_counts[which, own]) if counted.stop else zero
                end = min((which + 1) * bin_steps, steps.stop)
                for row in rows[plan.history :][step - steps.start : end - steps.start]:
                    store(row, value)
                step = end
            own = columns(population.neurons_at, population, tile)
            for row in range(plan.history):
                later = rows[steps.stop - steps.start + row]
                store(later, load(later) + load_some(d_recent[row, own]))


@part()
def pass_on(plan: Plan, d_spikes: np.ndarray, share: Share, d_recent: np.ndarray) -> None:
    """Keep the gradients of the spikes that were on their way when the segment began."""
    for population in plan.populations:
        for tile in tiles_of(population, share) if population.differentiable else range(0):
            own = columns(population.neurons_at, population, tile)
            for row in range(plan.history):
                store_some(d_recent[row, own], load(d_spikes[population.tiles_at + tile, row]))


@kernel(_nrt=False)
def backpropagate_shares(
    plan: Plan,
    batch: Batch,
    work: Workspace,
    back: BackWorkspace,
    claimed: np.ndarray,
    timeline: Timeline,
    given: Given,
    d: Gradients,
) -> None:
    """Take tasks until none is left. A task is one part of every `groups`-th trial."""
    steps, parts = len(batch.sample_of_step), len(d.variables)
    groups = len(d.weights) // parts
    while True:
        task = claim(claimed)
        if task >= len(d.weights):
            return
        clear(d.weights[task])
        for trial in range(task // parts, len(given.counts), groups):
            share = Share(trial, task % parts, parts)
            d_variables, d_recent = d.variables[share.part, trial], d.recent[share.part, trial]
            copy_owned_state(plan.populations, share, given.variables[trial], d_variables)
            for population in plan.populations:
                for tile in owned_tiles(population, share):
                    own = columns(population.neurons_at, population, tile)
                    for row in range(plan.history):
                        store_some(d_recent[row, own], load_some(given.recent[trial, row, own]))

            for segment in range(-(-steps // SEGMENT_STEPS) - 1, -1, -1):
                start = segment * SEGMENT_STEPS
                stop = min(start + SEGMENT_STEPS, steps)
                restore(plan, work, timeline, segment, trial)
                advance(plan, batch, work, share, start, stop)
                span, d_counts = range(start, stop), given.counts[trial]
                seed(plan, back.d_spikes, share, span, batch.bin_steps, d_counts, d_recent)
                retreat(plan, batch, work, back, d, share, task, start, stop)
                pass_on(plan, back.d_spikes, share, d_recent)
                flush(d_variables)
