"""The compiled step of `zoo.neurons.LIF`: the same operations in the same order."""

import numpy as np
from numba import carray

from zoo.kernels.interface import NEGLIGIBLE, NeuronKernel, Pointer
from zoo.neurons import LIF

# Literals are float32, or Numba would widen the whole loop to float64.
ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)
# Taped for a refractory neuron: above threshold, so nothing flows back through
# V, and so far above it that the surrogate gradient is zero.
HELD = np.float32(np.inf)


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


def forward(
    n: int,
    constants: Pointer,
    state: Pointer,
    current: Pointer,
    excitation: Pointer,
    inhibition: Pointer,
    tape: Pointer,
    spikes: Pointer,
) -> int:
    mv_per_pa, leak, keep_ex, keep_in, threshold, rest, reset, hold, _ = carray(constants, 9)
    rows = carray(state, (4, n))
    v_mv, i_ex_pa, i_in_pa, held_steps = rows[0], rows[1], rows[2], rows[3]
    n_fired = np.int32(0)
    for j in range(n):
        v = v_mv[j]
        v += mv_per_pa * (leak * (rest - v) + i_ex_pa[j] - i_in_pa[j] + current[j])
        i_ex = keep_ex * i_ex_pa[j] + excitation[j]
        i_in = keep_in * i_in_pa[j] + inhibition[j]
        held = held_steps[j]
        fired = (v > threshold) & (held <= ZERO)
        tape[j] = HELD if held > ZERO else v
        v_mv[j] = reset if fired | (held > ZERO) else v
        i_ex_pa[j] = i_ex if i_ex > NEGLIGIBLE else ZERO
        i_in_pa[j] = i_in if i_in > NEGLIGIBLE else ZERO
        held_steps[j] = hold if fired else (held - ONE if held > ZERO else ZERO)
        spikes[j] = fired
        n_fired = np.int32(n_fired + fired)
    return int(n_fired)


def backward(
    n: int,
    constants: Pointer,
    tape: Pointer,
    d_spikes: Pointer,
    d_state: Pointer,
    d_current: Pointer,
    d_excitation: Pointer,
    d_inhibition: Pointer,
) -> None:
    mv_per_pa, leak, keep_ex, keep_in, threshold, _, _, _, width = carray(constants, 9)
    rows = carray(d_state, (4, n))
    d_v_mv, d_i_ex_pa, d_i_in_pa = rows[0], rows[1], rows[2]
    for j in range(n):
        v, d_v_after, d_i_ex, d_i_in = tape[j], d_v_mv[j], d_i_ex_pa[j], d_i_in_pa[j]
        distance = width + abs(v - threshold)
        d_v = d_spikes[j] * (HALF * width) / (distance * distance)
        d_v += ZERO if v > threshold else d_v_after
        d_total = mv_per_pa * d_v
        d_current[j] = d_total
        d_excitation[j] = d_i_ex
        d_inhibition[j] = d_i_in
        d_v -= leak * d_total
        d_i_ex = keep_ex * d_i_ex + d_total
        d_i_in = keep_in * d_i_in - d_total
        d_v_mv[j] = ZERO if abs(d_v) < NEGLIGIBLE else d_v
        d_i_ex_pa[j] = ZERO if abs(d_i_ex) < NEGLIGIBLE else d_i_ex
        d_i_in_pa[j] = ZERO if abs(d_i_in) < NEGLIGIBLE else d_i_in


KERNEL = NeuronKernel(constants, 1, forward, backward)
