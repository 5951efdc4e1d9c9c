"""The compiled step of `zoo.neurons.LIF`: the same operations in the same order."""

import numpy as np

from zoo.kernels.functions import surrogate
from zoo.kernels.interface import CONTRACT, inlined, part
from zoo.kernels.lanes import Lanes, positive_part, where
from zoo.kernels.neuron import NeuronKernel
from zoo.neurons import LIF

# Taped for a refractory neuron: above threshold, so nothing flows back through
# V, and so far above it that the surrogate gradient is zero.
HELD = np.inf


def constants(neuron: LIF, dt_ms: float) -> tuple[float, ...]:
    return (
        dt_ms / neuron.capacitance_pf,
        neuron.leak_ns,
        1 - dt_ms / neuron.tau_ex_ms,
        1 - dt_ms / neuron.tau_in_ms,
        neuron.threshold_mv,
        neuron.rest_mv,
        neuron.reset_mv,
        neuron.held_steps(dt_ms),
        neuron.surrogate_width_mv,
    )


@inlined
def step(
    constants: np.ndarray, state: Lanes, current_pa: Lanes, excitation: Lanes, inhibition: Lanes
) -> tuple[Lanes, ...]:
    mv_per_pa, leak, keep_ex, keep_in, threshold, rest, reset, hold, _ = constants
    v_mv, i_ex_pa, i_in_pa, held_steps = state
    v_mv += mv_per_pa * (leak * (rest - v_mv) + i_ex_pa - i_in_pa + current_pa)
    i_ex_pa = keep_ex * i_ex_pa + excitation
    i_in_pa = keep_in * i_in_pa + inhibition
    if not hold:  # no refractory period, and a third less to do
        fired = v_mv > threshold
        return fired, (where(fired, reset, v_mv), i_ex_pa, i_in_pa, held_steps), (v_mv,)
    held = held_steps > 0
    tape = (where(held, HELD, v_mv),)
    v_mv = where(held, reset, v_mv)
    fired = v_mv > threshold
    v_mv = where(fired, reset, v_mv)
    held_steps = where(fired, hold, positive_part(held_steps - 1))
    return fired, (v_mv, i_ex_pa, i_in_pa, held_steps), tape


@part(forceinline=True, fastmath=CONTRACT)
def step_back(
    constants: np.ndarray, tape: Lanes, d_spikes: Lanes, d_state: Lanes
) -> tuple[Lanes, ...]:
    mv_per_pa, leak, keep_ex, keep_in, threshold, _, _, _, width = constants
    (v_mv,), (d_v, d_i_ex, d_i_in, d_held) = tape, d_state
    d_v = d_spikes * surrogate(v_mv - threshold, width) + where(v_mv > threshold, 0, d_v)
    d_total = mv_per_pa * d_v
    d_state = (
        d_v - leak * d_total,
        keep_ex * d_i_ex + d_total,
        keep_in * d_i_in - d_total,
        d_held,
    )
    return d_state, d_total, d_i_ex, d_i_in


KERNEL = NeuronKernel(constants, variables=4, tape_rows=1, step=step, step_back=step_back)
