"""Trials through any graph, forward in time."""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from zoo.kernels.interface import inlined, kernel, part
from zoo.kernels.lanes import LANES, bits, converted, filled, load, load_some, store, store_some
from zoo.kernels.neuron import call
from zoo.kernels.noise import draw_background, seed_steps
from zoo.kernels.plan import ABSENT, SEGMENT_STEPS, Batch, Plan, Share, Workspace
from zoo.kernels.shares import claim, copy, copy_owned_state, flush, owned_tiles, tiles_of
from zoo.kernels.synapses import deliver, list_spikes


class Timeline(NamedTuple):
    """The network's state at some moments: the start, maybe between segments, and the end."""

    variables: np.ndarray  # [moment, trial, variable]
    recent: np.ndarray  # [moment, trial, row, neuron]


@inlined
def columns(at: int, population: Any, tile: int) -> slice:
    """A tile's place in an array that holds the population from `at` on."""
    return slice(at + tile * LANES, at + population.neurons)


@inlined
def tape_row(population: Any, tile: int, step: int) -> int:
    return population.tape_at + (tile * SEGMENT_STEPS + step) * population.tape_rows


@inlined
def run_tile(
    plan: Plan, batch: Batch, work: Workspace, trial: int, p: int, tile: int, start: int, stop: int
) -> None:
    """One tile from step `start` to `stop`, within a segment."""
    population, steps, within = plan.populations[p], stop - start, start % SEGMENT_STEPS
    row, varies = plan.history + within, population.input_at != ABSENT
    spikes = work.spikes[population.tiles_at + tile, row:]
    own_input, samples = (
        columns(population.input_at, population, tile),
        batch.sample_of_step[start:],
    )
    if population.forward == ABSENT:
        own_input = own_input if varies else slice(0, 0)
        for t in range(steps):
            store(spikes[t], load_some(batch.source_spikes[trial, samples[t], own_input]))
        return

    offsets = load_some(batch.offsets[columns(population.neurons_at, population, tile)])
    store(work.current[0], offsets)
    for t in range(steps if varies else 0):
        store(work.current[t], offsets + load_some(batch.currents[trial, samples[t], own_input]))

    excitation, inhibition = work.excitation[:steps], work.inhibition[:steps]
    if population.noisy:
        seeds, first = work.seeds[within:], population.neurons_at + tile * LANES
        draw_background(excitation, seeds, first, population.noise_levels, plan.noise_pa[p])
    for k in range(population.projections):
        projection = plan.projections[population.projections_at + k]
        sources = plan.populations[projection.source].neurons
        weights = batch.weights[projection.weights_at + tile * sources :]
        listed = work.listed[projection.source, row - projection.delay :]
        kept = k > 0 or population.noisy != 0, k > 0
        deliver(weights, listed, work.events, excitation, inhibition, *kept)
    for t in range(0 if population.projections else steps):
        store(inhibition[t], filled(inhibition, 0))
        if not population.noisy:
            store(excitation[t], filled(excitation, 0))

    numbers = (steps, population.neurons, tile * LANES, int(varies), len(work.tape))
    constants, state = plan.constants[population.constants_at :], work.state[population.state_at :]
    tape = work.tape[tape_row(population, tile, within) :]
    arrays = (constants, state, work.current, excitation, inhibition, tape, spikes)
    call(population.forward, numbers, arrays)


@inlined
def list_population(plan: Plan, work: Workspace, p: int, rows: range) -> None:
    population = plan.populations[p]
    if population.sends:
        spikes = work.spikes[population.tiles_at :]
        list_spikes(spikes, population.neurons, rows, work.listed[p], work.events)


@part()
def advance(plan: Plan, batch: Batch, work: Workspace, share: Share, start: int, stop: int) -> None:
    """Run a segment, from the workspace's state and its first `history` rows of spikes."""
    seed_steps(work.seeds, batch.noise_keys[share.trial], batch.first_step + start)
    for p, population in enumerate(plan.populations):
        work.listed[p, 0] = population.events_at
        list_population(plan, work, p, range(plan.history))
    for stage in plan.stages:
        for begin in range(start, stop, stage.block_steps):
            end = min(begin + stage.block_steps, stop)
            rows = range(plan.history + begin - start, plan.history + end - start)
            for p in range(stage.first, stage.stop):
                for tile in tiles_of(plan.populations[p], share):
                    run_tile(plan, batch, work, share.trial, p, tile, begin, end)
                list_population(plan, work, p, rows)
    flush(work.state)


@part()
def restore(plan: Plan, work: Workspace, timeline: Timeline, moment: int, trial: int) -> None:
    copy(timeline.variables[moment, trial], work.state)
    for population in plan.populations:
        for tile in range(population.tiles):
            own = columns(population.neurons_at, population, tile)
            for row in range(plan.history):
                recent = load_some(timeline.recent[moment, trial, row, own])
                store(work.spikes[population.tiles_at + tile, row], recent)


@part()
def save(plan: Plan, work: Workspace, timeline: Timeline, moment: int, share: Share) -> None:
    copy_owned_state(plan.populations, share, work.state, timeline.variables[moment, share.trial])
    for population in plan.populations:
        for tile in owned_tiles(population, share):
            own = columns(population.neurons_at, population, tile)
            for row in range(plan.history):
                recent = load(work.spikes[population.tiles_at + tile, row])
                store_some(timeline.recent[moment, share.trial, row, own], recent)


@inlined
def silent(rows: np.ndarray) -> bool:
    """Whether [step, lane] holds no spike. In a sparse map, most tiles' segments hold none."""
    seen = filled(rows, 0)
    for t in range(len(rows)):
        seen |= load(rows[t])
    return not bits(seen > 0)


@part()
def count(
    plan: Plan,
    spikes: np.ndarray,
    share: Share,
    steps: range,
    bin_steps: int,
    counts: np.ndarray,
) -> None:
    """Add a segment's spikes to a trial's [bin, column] counts."""
    for population in plan.populations:
        for tile in owned_tiles(population, share) if population.counts_at != ABSENT else range(0):
            rows = spikes[population.tiles_at + tile, plan.history :]
            if silent(rows[: steps.stop - steps.start]):
                continue
            own, step = columns(population.counts_at, population, tile), steps.start
            for which in range(step // bin_steps, (steps.stop - 1) // bin_steps + 1):
                total, end = filled(counts, 0), min((which + 1) * bin_steps, steps.stop)
                for row in rows[step - steps.start : end - steps.start]:
                    total += converted(load(row), counts)
                if bits(total > 0):  # untouched pages of a sparse result take no memory
                    store_some(counts[which, own], load_some(counts[which, own]) + total)
                step = end


@part()
def list_events(
    plan: Plan,
    spikes: np.ndarray,
    share: Share,
    first: int,
    steps: int,
    width: int,
    events: np.ndarray,
) -> int:
    """Write (first + step)·width + column for the spikes that fit; return the number of all."""
    found = 0
    for population in plan.populations:
        for tile in owned_tiles(population, share) if population.counts_at != ABSENT else range(0):
            rows = spikes[population.tiles_at + tile, plan.history :]
            for t in range(0 if silent(rows[:steps]) else steps):
                row = rows[t]
                left = bits(load(row) > 0)
                while left and tile * LANES + trailing_zeros(left) < population.neurons:
                    lane = trailing_zeros(left)
                    for _ in range(row[lane]):
                        if found < len(events):
                            column = population.counts_at + tile * LANES + lane
                            events[found] = (first + t) * width + column
                        found += 1
                    left &= left - 1
    return found


@kernel()
def run_shares(
    plan: Plan,
    batch: Batch,
    work: Workspace,
    claimed: np.ndarray,
    parts: int,
    timeline: Timeline,
    counts: np.ndarray,
    record: bool,
) -> np.ndarray:
    """Take shares until none is left. Fill `timeline` from its first moment, and `counts`.

    Returns the spikes, in no order, as (trial·steps + step)·columns + column.
    """
    steps, moments = len(batch.sample_of_step), len(timeline.variables)
    events, n_events = np.empty(0, np.int64), 0
    while True:
        task = claim(claimed)
        if task >= len(counts) * parts:
            return events[:n_events]
        share = Share(task // parts, task % parts, parts)
        restore(plan, work, timeline, 0, share.trial)
        for start in range(0, steps, SEGMENT_STEPS):
            stop = min(start + SEGMENT_STEPS, steps)
            if start and moments > 2:
                save(plan, work, timeline, start // SEGMENT_STEPS, share)
            advance(plan, batch, work, share, start, stop)
            count(
                plan, work.spikes, share, range(start, stop), batch.bin_steps, counts[share.trial]
            )
            while record:
                first, free = share.trial * steps + start, events[n_events:]
                needed = n_events + list_events(
                    plan, work.spikes, share, first, stop - start, counts.shape[2], free
                )
                if needed <= len(events):
                    n_events = needed
                    break
                events, full = np.empty(2 * needed, np.int64), events[:n_events]
                copy(full, events)
            for tile in work.spikes:
                for row in range(plan.history):
                    store(tile[row], load(tile[stop - start + row]))
        save(plan, work, timeline, moments - 1, share)
