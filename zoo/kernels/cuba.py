"""The compiled step of `zoo.neurons.Cuba`: the same operations in the same order."""

import numpy as np
from numba import carray

from zoo.kernels.interface import NEGLIGIBLE, NeuronKernel, Pointer
from zoo.neurons import Cuba

ZERO, HALF = np.float32(0), np.float32(0.5)


def constants(neuron: Cuba, dt_ms: float) -> tuple[float, ...]:
    return (
        dt_ms / neuron.capacitance_pf,
        neuron.leak_ns,
        dt_ms / neuron.tau_syn_ms,
        1 - dt_ms / neuron.tau_syn_ms,
        neuron.threshold_mv,
        neuron.rest_mv,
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
    mv_per_pa, leak, share, keep, threshold, rest, _ = carray(constants, 7)
    rows = carray(state, (2, n))
    v_mv, i_pa = rows[0], rows[1]
    n_fired = np.int32(0)
    for j in range(n):
        i = keep * i_pa[j] + share * current[j] + (excitation[j] - inhibition[j])
        v = v_mv[j] + mv_per_pa * (leak * (rest - v_mv[j]) + i)
        fired = v > threshold
        tape[j] = v
        v_mv[j] = ZERO if fired | (abs(v) < NEGLIGIBLE) else v
        i_pa[j] = ZERO if abs(i) < NEGLIGIBLE else i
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
    mv_per_pa, leak, share, keep, threshold, _, width = carray(constants, 7)
    rows = carray(d_state, (2, n))
    d_v_mv, d_i_pa = rows[0], rows[1]
    for j in range(n):
        distance = width + abs(tape[j] - threshold)
        d_v = d_spikes[j] * (HALF * width) / (distance * distance)
        d_v += ZERO if tape[j] > threshold else d_v_mv[j]
        d_i = d_i_pa[j] + mv_per_pa * d_v
        d_current[j] = share * d_i
        d_excitation[j] = d_i
        d_inhibition[j] = -d_i
        d_v -= leak * mv_per_pa * d_v
        d_v_mv[j] = ZERO if abs(d_v) < NEGLIGIBLE else d_v
        d_i_pa[j] = ZERO if abs(d_i) < NEGLIGIBLE else keep * d_i


KERNEL = NeuronKernel(constants, 1, forward, backward)
