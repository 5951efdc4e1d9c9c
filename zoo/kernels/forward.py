"""One trial through any graph, forward in time."""

import numpy as np

from zoo.kernels.interface import call_forward, eight_bytes, kernel
from zoo.kernels.noise import draw_background
from zoo.kernels.plan import ABSENT, SEGMENT_STEPS, Plan, Workspace

ZERO = np.float32(0)


@kernel(_nrt=False)
def list_fired(spikes: np.ndarray, fired: np.ndarray) -> int:
    """Write the indices of the non-zero `spikes` to `fired`; return how many there are."""
    found = 0
    for start in range(0, len(spikes), 8):
        if start + 8 > len(spikes) or eight_bytes(spikes, start) != 0:
            for j in range(start, min(start + 8, len(spikes))):
                if spikes[j]:
                    fired[found] = j
                    found += 1
    return found


@kernel(_nrt=False)
def load_history(plan: Plan, work: Workspace, recent: np.ndarray) -> None:
    """Start a segment from the spikes that are still on their way."""
    for row in range(plan.history):
        for j in range(recent.shape[1]):
            work.spikes[row, j] = recent[row, j]
        for p, population in enumerate(plan.populations):
            own = slice(population.neurons_at, population.neurons_at + population.neurons)
            work.n_fired[row, p] = list_fired(work.spikes[row, own], work.fired[row, own])


@kernel(_nrt=False)
def advance(
    plan: Plan, work: Workspace, inputs: np.ndarray, noise_key: int, start: int, stop: int
) -> None:
    """Run the steps from `start` to `stop`, at most a segment, into the workspace."""
    for step in range(start, stop):
        row = plan.history + step - start
        tape = work.tape[min(step - start, len(work.tape) - 1)]
        for p, population in enumerate(plan.populations):
            n, first = population.neurons, population.neurons_at
            current = plan.offsets[first : first + n]
            if population.input_at != ABSENT:
                offsets, current = current, work.drive[0, :n]
                sample = inputs[plan.sample_of_step[step], population.input_at :]
                for j in range(n):
                    current[j] = offsets[j] + sample[j]

            excitation, inhibition = work.drive[1, :n], work.drive[2, :n]
            for j in range(n):
                inhibition[j] = 0
            if population.noisy:
                clock, levels = plan.first_step + step, population.noise_levels
                draw_background(excitation, noise_key, clock, first, levels, plan.noise_pa[p])
            else:
                for j in range(n):
                    excitation[j] = 0

            for projection in plan.projections[population.projections_at :][
                : population.projections
            ]:
                sent = row - projection.delay
                source_at = plan.populations[projection.source].neurons_at
                for k in range(work.n_fired[sent, projection.source]):
                    i = work.fired[sent, source_at + k]
                    count = np.float32(work.spikes[sent, source_at + i])
                    weights = plan.weights[projection.weights_at + i * n :]
                    for j in range(n):
                        weight = count * weights[j]
                        excitation[j] += weight if weight > ZERO else ZERO
                        inhibition[j] -= weight if weight < ZERO else ZERO

            spikes = work.spikes[row, first : first + n]
            constants = plan.constants[population.constants_at :]
            state, own_tape = work.state[population.state_at :], tape[population.tape_at :]
            arrays = (constants, state, current, excitation, inhibition, own_tape, spikes)
            work.n_fired[row, p] = call_forward(population.forward, n, arrays)
            if work.n_fired[row, p]:
                list_fired(spikes, work.fired[row, first:])


@kernel(_nrt=False)
def collect(
    plan: Plan, work: Workspace, start: int, stop: int, counts: np.ndarray, events: np.ndarray
) -> int:
    """Add a segment's spikes to `counts`, list those that fit in `events`; return their number."""
    n_events = 0
    for step in range(start, stop):
        row = plan.history + step - start
        in_bin = counts[step // plan.bin_steps]
        for p, population in enumerate(plan.populations):
            if population.counts_at == ABSENT:
                continue
            for k in range(work.n_fired[row, p]):
                i = work.fired[row, population.neurons_at + k]
                for _ in range(work.spikes[row, population.neurons_at + i]):
                    in_bin[population.counts_at + i] += 1
                    if n_events < len(events):
                        events[n_events, 0] = step
                        events[n_events, 1] = population.counts_at + i
                    n_events += 1
    return n_events


@kernel()
def run_trial(
    plan: Plan,
    work: Workspace,
    state: np.ndarray,
    recent: np.ndarray,
    inputs: np.ndarray,
    noise_key: int,
    counts: np.ndarray,
    saved_state: np.ndarray,
    saved_recent: np.ndarray,
    record: bool,
) -> np.ndarray:
    """Update `state`, `recent` and `counts` in place, and return [event, (step, column)].

    Each segment's starting point goes to `saved_state` and `saved_recent`, unless they are empty.
    """
    steps = len(plan.sample_of_step)
    events = np.empty((0, 2), np.int32)
    n_events = 0
    copy(state, work.state)
    for segment, start in enumerate(range(0, steps, SEGMENT_STEPS)):
        stop = min(start + SEGMENT_STEPS, steps)
        if len(saved_state):
            copy(work.state, saved_state[segment])
            copy(recent.ravel(), saved_recent[segment].ravel())
        load_history(plan, work, recent)
        advance(plan, work, inputs, noise_key, start, stop)
        copy(work.spikes[stop - start :][: plan.history].ravel(), recent.ravel())

        room = (
            n_events + total(work.spikes[plan.history :][: stop - start].ravel()) if record else 0
        )
        if room > len(events):
            events, full = np.empty((2 * room, 2), np.int32), events
            copy(full.ravel(), events.ravel())
        n_events += collect(plan, work, start, stop, counts, events[n_events:])
    copy(work.state, state)
    return events[:n_events]


# Numba's own slice assignment and sum take seconds longer to compile.
@kernel(_nrt=False)
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@kernel(_nrt=False)
def total(spikes: np.ndarray) -> int:
    count = np.uint32(0)
    for j in range(len(spikes)):
        count = np.uint32(count + spikes[j])
    return int(count)
