"""The compiled step of `zoo.neurons.Izhikevich`: the same operations in the same order."""

import numpy as np
from numba import carray

from zoo.kernels.interface import NEGLIGIBLE, NeuronKernel, Pointer
from zoo.neurons import Izhikevich

ZERO, HALF = np.float32(0), np.float32(0.5)


def constants(neuron: Izhikevich, dt_ms: float) -> tuple[float, ...]:
    h_ms = neuron.speed * dt_ms
    return (
        h_ms,
        h_ms * neuron.a,
        neuron.b,
        neuron.quadratic,
        neuron.linear,
        neuron.peak_mv,
        neuron.floor_mv(dt_ms),
        neuron.surrogate_width_mv,
        neuron.constant,
        neuron.c_mv,
        neuron.d_pa,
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
    h, recovery, b, quadratic, linear, peak, floor, _, constant, c, d = carray(constants, 11)
    rows, taped = carray(state, (2, n)), carray(tape, (2, n))
    v_mv, u_pa, v_before, v_after = rows[0], rows[1], taped[0], taped[1]
    n_fired = np.int32(0)
    for j in range(n):
        v, u = v_mv[j], u_pa[j]
        v_before[j] = v
        total = (quadratic * v + linear) * v + constant - u + current[j]
        u = u + recovery * (b * v - u)
        v = v + h * total + (excitation[j] - inhibition[j])
        v_after[j] = v
        fired = v > peak
        v_mv[j] = c if fired else (floor if v < floor else v)
        u_pa[j] = u + d if fired else u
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
    h, recovery, b, quadratic, linear, peak, floor, width = carray(constants, 8)
    rows, taped = carray(d_state, (2, n)), carray(tape, (2, n))
    d_v_mv, d_u_pa, v_before, v_after = rows[0], rows[1], taped[0], taped[1]
    for j in range(n):
        v, d_v_after, d_u = v_after[j], d_v_mv[j], d_u_pa[j]
        distance = width + abs(v - peak)
        d_v = d_spikes[j] * (HALF * width) / (distance * distance)
        d_v += ZERO if (v > peak) | (v < floor) else d_v_after
        d_total = h * d_v
        d_current[j] = d_total
        d_excitation[j] = d_v
        d_inhibition[j] = -d_v
        d_v += d_total * ((quadratic + quadratic) * v_before[j] + linear) + recovery * b * d_u
        d_u -= recovery * d_u + d_total
        d_v_mv[j] = ZERO if abs(d_v) < NEGLIGIBLE else d_v
        d_u_pa[j] = ZERO if abs(d_u) < NEGLIGIBLE else d_u


KERNEL = NeuronKernel(constants, 2, forward, backward)
