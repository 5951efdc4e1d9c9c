"""`zoo.neurons.AdExp` over a block of steps: the same operations in the same order."""

import triton
import triton.language as tl

from zoo.kernels.gpu.lanes import kernel, own_lanes
from zoo.kernels.gpu.lif import BLOCKED
from zoo.neurons.adexp import LARGEST_EXPONENT, LARGEST_MV

MOST_MV, MOST_EXPONENT = tl.constexpr(LARGEST_MV), tl.constexpr(LARGEST_EXPONENT)


@triton.jit
def within(x: tl.tensor, most: tl.constexpr) -> tl.tensor:
    return tl.where(x > most, most, tl.where(x < -most, -most, x))


@kernel
def forward(
    steps: tl.tensor,
    lanes: tl.tensor,
    state: tl.tensor,
    current: tl.tensor,
    excitation: tl.tensor,
    inhibition: tl.tensor,
    spikes: tl.tensor,
    tape: tl.tensor,
    neuron: tl.constexpr,
    dt_ms: tl.constexpr,
    hold: tl.constexpr,
) -> None:
    lane, real = own_lanes(lanes)
    v_mv = tl.load(state + lane, real)
    w_pa = tl.load(state + lane + lanes, real)
    i_ex_pa = tl.load(state + lane + 2 * lanes, real)
    i_in_pa = tl.load(state + lane + 3 * lanes, real)
    held_steps = tl.load(state + lane + 4 * lanes, real)
    now = lane
    for _ in range(steps):
        total_pa = neuron.leak_ns * (neuron.rest_mv - v_mv) - w_pa + i_ex_pa - i_in_pa
        u_mv = v_mv + dt_ms / neuron.capacitance_pf * (total_pa + tl.load(current + now, real))
        drift_pa = neuron.adaptation_ns * (v_mv - neuron.rest_mv) - w_pa
        w_pa += dt_ms / neuron.tau_adaptation_ms * drift_pa
        i_ex_pa = (1 - dt_ms / neuron.tau_ex_ms) * i_ex_pa + tl.load(excitation + now, real)
        i_in_pa = (1 - dt_ms / neuron.tau_in_ms) * i_in_pa + tl.load(inhibition + now, real)
        if neuron.slope_mv > 0:
            growth = tl.exp(
                within(1 / neuron.slope_mv * (v_mv - neuron.threshold_mv), MOST_EXPONENT)
            )
            upswing_mv = dt_ms / neuron.capacitance_pf * neuron.leak_ns * neuron.slope_mv * growth
            v_mv = within(u_mv, MOST_MV) + upswing_mv
        else:
            v_mv = within(u_mv, MOST_MV)

        held = held_steps > 0
        fired = (v_mv - neuron.spike_mv > 0) & ~held
        blocked = held | (tl.abs(u_mv) > MOST_MV)
        tl.store(spikes + now, fired.to(v_mv.dtype), real)
        tl.store(tape + now, tl.where(blocked, BLOCKED, u_mv - neuron.threshold_mv), real)
        w_pa = tl.where(fired, w_pa + neuron.adaptation_pa, w_pa)
        v_mv = tl.where(fired | held, neuron.reset_mv, v_mv)
        held_steps = tl.where(fired, hold, tl.where(held, held_steps - 1, 0))
        now += lanes
    tl.store(state + lane, v_mv, real)
    tl.store(state + lane + lanes, w_pa, real)
    tl.store(state + lane + 2 * lanes, i_ex_pa, real)
    tl.store(state + lane + 3 * lanes, i_in_pa, real)
    tl.store(state + lane + 4 * lanes, held_steps, real)


@kernel
def backward(
    steps: tl.tensor,
    lanes: tl.tensor,
    d_state: tl.tensor,
    d_current: tl.tensor,
    d_excitation: tl.tensor,
    d_inhibition: tl.tensor,
    d_spikes: tl.tensor,
    spikes: tl.tensor,
    tape: tl.tensor,
    neuron: tl.constexpr,
    dt_ms: tl.constexpr,
) -> None:
    lane, real = own_lanes(lanes)
    d_v = tl.load(d_state + lane, real)
    d_w = tl.load(d_state + lane + lanes, real)
    d_i_ex = tl.load(d_state + lane + 2 * lanes, real)
    d_i_in = tl.load(d_state + lane + 3 * lanes, real)
    now = lane + steps.to(tl.int64) * lanes
    for _ in range(steps):
        now -= lanes
        above_mv = tl.load(tape + now, real)
        was_reset = (tl.load(spikes + now, real) > 0) | (above_mv == BLOCKED)
        distance_mv = neuron.surrogate_width_mv + tl.abs(above_mv)
        surrogate = 0.5 * neuron.surrogate_width_mv / (distance_mv * distance_mv)
        d_u = tl.where(was_reset, 0, d_v) + surrogate * tl.load(d_spikes + now, real)
        d_total = dt_ms / neuron.capacitance_pf * d_u
        d_drift = dt_ms / neuron.tau_adaptation_ms * d_w
        tl.store(d_current + now, d_total, real)
        tl.store(d_excitation + now, d_i_ex, real)
        tl.store(d_inhibition + now, d_i_in, real)
        d_v = d_u - neuron.leak_ns * d_total + neuron.adaptation_ns * d_drift
        d_w -= d_drift + d_total
        d_i_ex = (1 - dt_ms / neuron.tau_ex_ms) * d_i_ex + d_total
        d_i_in = (1 - dt_ms / neuron.tau_in_ms) * d_i_in - d_total
    tl.store(d_state + lane, d_v, real)
    tl.store(d_state + lane + lanes, d_w, real)
    tl.store(d_state + lane + 2 * lanes, d_i_ex, real)
    tl.store(d_state + lane + 3 * lanes, d_i_in, real)
    tl.store(d_state + lane + 4 * lanes, 0, real)
