"""One trial through any graph, backward in time."""

from typing import Any, NamedTuple

import numpy as np

from zoo.kernels.forward import ZERO, advance, copy, load_history
from zoo.kernels.interface import call_backward, kernel
from zoo.kernels.plan import ABSENT, SEGMENT_STEPS, Plan, Workspace


class Gradients(NamedTuple):
    """`counts` is given. The others are updated in place; `inputs` may be empty."""

    counts: np.ndarray
    state: np.ndarray
    recent: np.ndarray
    inputs: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray


@kernel(_nrt=False)
def add(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(source)):
        target[j] += source[j]


@kernel(_nrt=False, fastmath={"reassoc", "contract", "nsz"})
def through_synapses(
    weights: np.ndarray, d_excitation: np.ndarray, d_inhibition: np.ndarray
) -> Any:
    """The gradient of one source neuron's spike."""
    d_spike = ZERO
    for j in range(len(d_excitation)):
        d_ex, d_in = d_excitation[j], -d_inhibition[j]
        d_spike += weights[j] * (d_ex if weights[j] >= ZERO else d_in)
    return d_spike


@kernel(_nrt=False)
def retreat(
    plan: Plan, work: Workspace, d: Gradients, d_spikes: np.ndarray, start: int, stop: int
) -> None:
    """Undo `advance` over one taped segment. `d_spikes` has the workspace's rows."""
    for step in range(stop - 1, start - 1, -1):
        row = plan.history + step - start
        for p in range(len(plan.populations) - 1, -1, -1):
            population = plan.populations[p]
            if population.backward == ABSENT:
                continue
            n, first = population.neurons, population.neurons_at
            d_own = d_spikes[row, first : first + n]
            if population.counts_at != ABSENT:
                add(d.counts[step // plan.bin_steps, population.counts_at :][:n], d_own)

            d_current, d_ex, d_in = work.drive[0, :n], work.drive[1, :n], work.drive[2, :n]
            constants = plan.constants[population.constants_at :]
            tape, d_state = (
                work.tape[step - start, population.tape_at :],
                d.state[population.state_at :],
            )
            arrays = (constants, tape, d_own, d_state, d_current, d_ex, d_in)
            call_backward(population.backward, n, arrays)
            add(d_current, d.offsets[first:])
            if population.input_at != ABSENT and len(d.inputs):
                add(d_current, d.inputs[plan.sample_of_step[step], population.input_at :])

            for projection in plan.projections[population.projections_at :][
                : population.projections
            ]:
                sent = row - projection.delay
                source = plan.populations[projection.source]
                for k in range(work.n_fired[sent, projection.source]):
                    i = work.fired[sent, source.neurons_at + k]
                    count = np.float32(work.spikes[sent, source.neurons_at + i])
                    weights = plan.weights[projection.weights_at + i * n :]
                    d_weights = d.weights[projection.weights_at + i * n :]
                    for j in range(n):
                        if_excitatory, if_inhibitory = d_ex[j], -d_in[j]
                        d_weights[j] += count * (
                            if_excitatory if weights[j] >= ZERO else if_inhibitory
                        )
                if source.backward != ABSENT and projection.backpropagate:
                    for i in range(source.neurons):
                        weights = plan.weights[projection.weights_at + i * n :]
                        d_spikes[sent, source.neurons_at + i] += through_synapses(
                            weights, d_ex, d_in
                        )


@kernel()
def backpropagate_trial(
    plan: Plan,
    work: Workspace,
    inputs: np.ndarray,
    noise_key: int,
    saved_state: np.ndarray,
    saved_recent: np.ndarray,
    d: Gradients,
) -> None:
    steps = len(plan.sample_of_step)
    d_spikes = np.empty(work.spikes.shape, saved_state.dtype)
    for segment in range(len(saved_state) - 1, -1, -1):
        start = segment * SEGMENT_STEPS
        stop = min(start + SEGMENT_STEPS, steps)
        copy(saved_state[segment], work.state)
        load_history(plan, work, saved_recent[segment])
        advance(plan, work, inputs, noise_key, start, stop)

        flat = d_spikes.ravel()
        for j in range(len(flat)):
            flat[j] = 0
        copy(d.recent.ravel(), d_spikes[stop - start :].ravel())
        retreat(plan, work, d, d_spikes, start, stop)
        copy(d_spikes[: plan.history].ravel(), d.recent.ravel())
