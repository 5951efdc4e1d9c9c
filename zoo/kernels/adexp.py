"""The compiled step of `zoo.neurons.AdExp`: the same operations in the same order."""

import math

import numpy as np
from numba import carray

from zoo.kernels.interface import NEGLIGIBLE, NeuronKernel, Pointer
from zoo.kernels.lif import HALF, HELD, ONE, ZERO
from zoo.neurons.adexp import LARGEST_EXPONENT, LARGEST_MV, AdExp

MOST_MV, MOST_EXPONENT = np.float32(LARGEST_MV), np.float32(LARGEST_EXPONENT)


def constants(neuron: AdExp, dt_ms: float) -> tuple[float, ...]:
    return (
        dt_ms / neuron.capacitance_pf,
        neuron.leak_ns,
        1 - dt_ms / neuron.tau_ex_ms,
        1 - dt_ms / neuron.tau_in_ms,
        dt_ms / neuron.tau_adaptation_ms,
        neuron.adaptation_ns,
        neuron.threshold_mv,
        neuron.surrogate_width_mv,
        # Only the forward step needs these.
        *neuron.upswing(dt_ms),
        neuron.adaptation_pa,
        neuron.spike_mv,
        neuron.rest_mv,
        neuron.reset_mv,
        neuron.held_steps(dt_ms),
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
    values = carray(constants, 15)
    mv_per_pa, leak, keep_ex, keep_in, w_rate, a, threshold, _ = values[:8]
    upswing_mv, per_mv, b, peak, rest, reset, hold = values[8:]
    rows, taped = carray(state, (5, n)), carray(tape, (2, n))
    v_mv, w_pa, i_ex_pa, i_in_pa, held_steps = rows[0], rows[1], rows[2], rows[3], rows[4]
    taped_u_mv, passes = taped[0], taped[1]
    # The exponential has a loop of its own, so that the other one can use vector instructions.
    for j in range(n):
        passes[j] = math.exp(
            min(max(per_mv * (v_mv[j] - threshold), -MOST_EXPONENT), MOST_EXPONENT)
        )
    n_fired = np.int32(0)
    for j in range(n):
        v, w, held = v_mv[j], w_pa[j], held_steps[j]
        u = v + mv_per_pa * (leak * (rest - v) - w + i_ex_pa[j] - i_in_pa[j] + current[j])
        w += w_rate * (a * (v - rest) - w)
        v = min(max(u, -MOST_MV), MOST_MV) + upswing_mv * passes[j]
        i_ex = keep_ex * i_ex_pa[j] + excitation[j]
        i_in = keep_in * i_in_pa[j] + inhibition[j]
        fired = (v > peak) & (held <= ZERO)
        blocked = (held > ZERO) | (abs(u) > MOST_MV)
        taped_u_mv[j] = HELD if blocked else u
        passes[j] = ZERO if fired | blocked else ONE
        v_mv[j] = reset if fired | (held > ZERO) else v
        w += b if fired else ZERO
        w_pa[j] = w if abs(w) > NEGLIGIBLE else ZERO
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
    mv_per_pa, leak, keep_ex, keep_in, w_rate, a, threshold, width = carray(constants, 8)
    rows, taped = carray(d_state, (5, n)), carray(tape, (2, n))
    d_v_mv, d_w_pa, d_i_ex_pa, d_i_in_pa = rows[0], rows[1], rows[2], rows[3]
    u_mv, passes = taped[0], taped[1]
    for j in range(n):
        d_w, d_i_ex, d_i_in = d_w_pa[j], d_i_ex_pa[j], d_i_in_pa[j]
        distance = width + abs(u_mv[j] - threshold)
        d_u = d_spikes[j] * (HALF * width) / (distance * distance) + passes[j] * d_v_mv[j]
        d_total = mv_per_pa * d_u
        d_current[j] = d_total
        d_excitation[j] = d_i_ex
        d_inhibition[j] = d_i_in
        d_v = d_u - leak * d_total + w_rate * a * d_w
        d_w -= w_rate * d_w + d_total
        d_i_ex = keep_ex * d_i_ex + d_total
        d_i_in = keep_in * d_i_in - d_total
        d_v_mv[j] = ZERO if abs(d_v) < NEGLIGIBLE else d_v
        d_w_pa[j] = ZERO if abs(d_w) < NEGLIGIBLE else d_w
        d_i_ex_pa[j] = ZERO if abs(d_i_ex) < NEGLIGIBLE else d_i_ex
        d_i_in_pa[j] = ZERO if abs(d_i_in) < NEGLIGIBLE else d_i_in


KERNEL = NeuronKernel(constants, 2, forward, backward)
