"""The compiled step of `zoo.neurons.AdExp`: the same operations in the same order."""

import numpy as np

from zoo.kernels.functions import clamped, exp, surrogate
from zoo.kernels.interface import CONTRACT, inlined, part
from zoo.kernels.lanes import Lanes, converted, where
from zoo.kernels.lif import HELD
from zoo.kernels.neuron import NeuronKernel
from zoo.neurons.adexp import LARGEST_EXPONENT, LARGEST_MV, AdExp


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


@inlined
def step(
    constants: np.ndarray, state: Lanes, current_pa: Lanes, excitation: Lanes, inhibition: Lanes
) -> tuple[Lanes, ...]:
    mv_per_pa, leak, keep_ex, keep_in, w_rate, a, threshold, _ = constants[:8]
    upswing_mv, per_mv, b, peak, rest, reset, hold = constants[8:]
    v_mv, w_pa, i_ex_pa, i_in_pa, held_steps = state
    u_mv = v_mv + mv_per_pa * (leak * (rest - v_mv) - w_pa + i_ex_pa - i_in_pa + current_pa)
    exponent = clamped(per_mv * (v_mv - threshold), -LARGEST_EXPONENT, LARGEST_EXPONENT)
    w_pa += w_rate * (a * (v_mv - rest) - w_pa)
    v_mv = clamped(u_mv, -LARGEST_MV, LARGEST_MV) + upswing_mv * exp(exponent, constants)
    i_ex_pa = keep_ex * i_ex_pa + excitation
    i_in_pa = keep_in * i_in_pa + inhibition
    held = held_steps > 0
    fired = (v_mv > peak) & ~held
    blocked = held | (abs(u_mv) > LARGEST_MV)
    tape = where(blocked, HELD, u_mv), converted(~(fired | blocked), constants)
    v_mv = where(fired | held, reset, v_mv)
    w_pa = where(fired, w_pa + b, w_pa)
    held_steps = where(fired, hold, where(held, held_steps - 1, 0))
    return fired, (v_mv, w_pa, i_ex_pa, i_in_pa, held_steps), tape


@part(forceinline=True, fastmath=CONTRACT)
def step_back(
    constants: np.ndarray, tape: Lanes, d_spikes: Lanes, d_state: Lanes
) -> tuple[Lanes, ...]:
    mv_per_pa, leak, keep_ex, keep_in, w_rate, a, threshold, width = constants[:8]
    (u_mv, passes), (d_v, d_w, d_i_ex, d_i_in, d_held) = tape, d_state
    d_u = d_spikes * surrogate(u_mv - threshold, width) + passes * d_v
    d_total = mv_per_pa * d_u
    d_state = (
        d_u - leak * d_total + w_rate * a * d_w,
        d_w - (w_rate * d_w + d_total),
        keep_ex * d_i_ex + d_total,
        keep_in * d_i_in - d_total,
        d_held,
    )
    return d_state, d_total, d_i_ex, d_i_in


KERNEL = NeuronKernel(constants, variables=5, tape_rows=2, step=step, step_back=step_back)
