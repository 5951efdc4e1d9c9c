"""`zoo.neurons.LIF` over a block of steps: the same operations in the same order."""

import triton.language as tl

from zoo.kernels.gpu.lanes import kernel, own_lanes

# Taped for a refractory neuron: so far from threshold that the surrogate gradient is zero.
BLOCKED = tl.constexpr(float("inf"))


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
    i_ex_pa = tl.load(state + lane + lanes, real)
    i_in_pa = tl.load(state + lane + 2 * lanes, real)
    held_steps = tl.load(state + lane + 3 * lanes, real)
    now = lane
    for _ in range(steps):
        total_pa = neuron.leak_ns * (neuron.rest_mv - v_mv) + i_ex_pa - i_in_pa
        v_mv += dt_ms / neuron.capacitance_pf * (total_pa + tl.load(current + now, real))
        i_ex_pa = (1 - dt_ms / neuron.tau_ex_ms) * i_ex_pa + tl.load(excitation + now, real)
        i_in_pa = (1 - dt_ms / neuron.tau_in_ms) * i_in_pa + tl.load(inhibition + now, real)

        held = held_steps > 0
        fired = (v_mv - neuron.threshold_mv > 0) & ~held
        tl.store(spikes + now, fired.to(v_mv.dtype), real)
        tl.store(tape + now, tl.where(held, BLOCKED, v_mv - neuron.threshold_mv), real)
        v_mv = tl.where(fired | held, neuron.reset_mv, v_mv)
        held_steps = tl.where(fired, hold, tl.where(held, held_steps - 1, 0))
        now += lanes
    tl.store(state + lane, v_mv, real)
    tl.store(state + lane + lanes, i_ex_pa, real)
    tl.store(state + lane + 2 * lanes, i_in_pa, real)
    tl.store(state + lane + 3 * lanes, held_steps, real)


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
    d_i_ex = tl.load(d_state + lane + lanes, real)
    d_i_in = tl.load(d_state + lane + 2 * lanes, real)
    now = lane + steps.to(tl.int64) * lanes
    for _ in range(steps):
        now -= lanes
        above_mv = tl.load(tape + now, real)
        was_reset = (tl.load(spikes + now, real) > 0) | (above_mv == BLOCKED)
        distance_mv = neuron.surrogate_width_mv + tl.abs(above_mv)
        surrogate = 0.5 * neuron.surrogate_width_mv / (distance_mv * distance_mv)
        d_v = tl.where(was_reset, 0, d_v) + surrogate * tl.load(d_spikes + now, real)
        d_total = dt_ms / neuron.capacitance_pf * d_v
        tl.store(d_current + now, d_total, real)
        tl.store(d_excitation + now, d_i_ex, real)
        tl.store(d_inhibition + now, d_i_in, real)
        d_v -= neuron.leak_ns * d_total
        d_i_ex = (1 - dt_ms / neuron.tau_ex_ms) * d_i_ex + d_total
        d_i_in = (1 - dt_ms / neuron.tau_in_ms) * d_i_in - d_total
    tl.store(d_state + lane, d_v, real)
    tl.store(d_state + lane + lanes, d_i_ex, real)
    tl.store(d_state + lane + 2 * lanes, d_i_in, real)
    tl.store(d_state + lane + 3 * lanes, 0, real)
