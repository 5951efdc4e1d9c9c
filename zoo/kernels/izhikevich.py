"""The compiled step of `zoo.neurons.Izhikevich`: the same operations in the same order."""

import numpy as np

from zoo.kernels.functions import surrogate
from zoo.kernels.interface import CONTRACT, inlined, part
from zoo.kernels.lanes import Lanes, where
from zoo.kernels.neuron import NeuronKernel
from zoo.neurons import Izhikevich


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


@inlined
def step(
    constants: np.ndarray, state: Lanes, current_pa: Lanes, excitation: Lanes, inhibition: Lanes
) -> tuple[Lanes, ...]:
    h, recovery, b, quadratic, linear, peak, floor, _, constant, c, d = constants
    before_mv, u_pa = state
    total = (quadratic * before_mv + linear) * before_mv + constant - u_pa + current_pa
    u_pa += recovery * (b * before_mv - u_pa)
    v_mv = before_mv + h * total + (excitation - inhibition)
    fired = v_mv > peak
    state = where(fired, c, where(v_mv < floor, floor, v_mv)), where(fired, u_pa + d, u_pa)
    return fired, state, (before_mv, v_mv)


@part(forceinline=True, fastmath=CONTRACT)
def step_back(
    constants: np.ndarray, tape: Lanes, d_spikes: Lanes, d_state: Lanes
) -> tuple[Lanes, ...]:
    h, recovery, b, quadratic, linear, peak, floor, width = constants[:8]
    (before_mv, v_mv), (d_v, d_u) = tape, d_state
    d_v = d_spikes * surrogate(v_mv - peak, width) + where((v_mv > peak) | (v_mv < floor), 0, d_v)
    d_total = h * d_v
    d_before = d_v + d_total * (2 * quadratic * before_mv + linear) + recovery * b * d_u
    return (d_before, d_u - (recovery * d_u + d_total)), d_total, d_v, -d_v


KERNEL = NeuronKernel(constants, variables=2, tape_rows=2, step=step, step_back=step_back)
