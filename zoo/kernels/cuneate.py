"""The compiled step of `zoo.neurons.Cuneate`, and a loop over it that keeps the calcium."""

import numpy as np

from zoo.kernels.functions import clamped
from zoo.kernels.interface import CONTRACT, NEGLIGIBLE, inlined, kernel, part
from zoo.kernels.lanes import (
    LANES,
    Lanes,
    filled,
    load_rows,
    load_some,
    store_rows,
    store_some,
    where,
)
from zoo.kernels.neuron import NeuronKernel
from zoo.neurons.cuneate import FLOOR_MV, LARGEST_EXPONENT, Cuneate, CuneateState

VARIABLES, CALCIUM = len(CuneateState._fields), CuneateState._fields.index("calcium_nm")


def constants(neuron: Cuneate, dt_ms: float) -> tuple[float, ...]:
    substeps = neuron.substeps(dt_ms)
    return (
        substeps,
        1 - dt_ms / neuron.synapse_tau_ms,
        dt_ms / substeps / neuron.capacitance_pf,
        *(neuron.leak_ns, neuron.leak_mv, neuron.threshold_mv, neuron.sharpness_mv),
        *(neuron.calcium_ns, neuron.calcium_mv, neuron.potassium_ns, neuron.potassium_mv),
        *(neuron.m_half_mv, neuron.h_half_mv, neuron.p_half_nm, neuron.q_half_mv),
        *(neuron.m_slope_mv, neuron.h_slope_mv, neuron.p_slope_nm, neuron.q_slope_mv),
        *neuron.relaxations(dt_ms),
        neuron.calcium_rest_nm,
        neuron.influx_nm_per_fc * neuron.calcium_tau_ms,
        *(neuron.peak_mv, neuron.leak_mv + neuron.boost_mv, neuron.boost_nm),
    )


@part(forceinline=True, fastmath=CONTRACT)
def exp(x: Lanes) -> Lanes:
    """exp(x/32)³² by its series: good to 1e-5 for |x| < 10, and cheaper than an exact one."""
    y = clamped(x, -LARGEST_EXPONENT, LARGEST_EXPONENT) * (1 / 32)
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720))))))
    for _ in range(5):
        y *= y
    return y


@part(forceinline=True, fastmath=CONTRACT)
def step(
    constants: np.ndarray, state: Lanes, current_pa: Lanes, excitation: Lanes, inhibition: Lanes
) -> tuple[Lanes, ...]:
    substeps, keep, mv_per_pa, g_l, e_l, v_t, sharpness, g_ca, e_ca, g_k, e_k = constants[:11]
    half_m, half_h, half_p, half_q, slope_m, slope_h, slope_p, slope_q = constants[11:19]
    rate_m, rate_h, rate_p, rate_q, rate_c, c_rest, influx, peak, reset, boost = constants[19:]
    per_m, per_h, per_p, per_q = 1 / slope_m, 1 / slope_h, 1 / slope_p, 1 / slope_q
    v, m, h, p, q, c, g = state
    g = keep * g + (excitation - inhibition)
    g = where(abs(g) < NEGLIGIBLE, 0, g)  # here too, for `present`
    fired = filled(v, 0)
    for _ in range(int(substeps)):
        leak = g_l * (e_l - v + sharpness * exp((v - v_t) * (1 / sharpness)))
        calcium = g_ca * m * m * m * h * (e_ca - v)
        opened = (p * q) * (p * q)
        total = leak + calcium + g_k * opened * opened * (e_k - v) - g * v + current_pa

        m += rate_m * (1 / (1 + exp((half_m - v) * per_m)) - m)
        h += rate_h * (1 / (1 + exp((v - half_h) * per_h)) - h)
        p += rate_p * (1 / (1 + exp((half_p - c) * per_p)) - p)
        q += rate_q * (1 / (1 + exp((half_q - v) * per_q)) - q)
        c += rate_c * (c_rest + influx * calcium - c)
        v += mv_per_pa * total

        spiked = v > peak
        v = where(spiked, reset + current_pa * (1 / g_l), v)
        v = where(v < FLOOR_MV, FLOOR_MV, v)
        c = where(spiked, c + boost, c)
        fired = where(spiked, fired + 1, fired)
    return fired, (v, m, h, p, q, c, g), (fired,)


@inlined
def step_back(
    constants: np.ndarray, tape: Lanes, d_spikes: Lanes, d_state: Lanes
) -> tuple[Lanes, ...]:
    """Its spikes carry no gradient, so none reaches its inputs."""
    zero = filled(d_spikes, 0)
    return (zero, zero, zero, zero, zero, zero, zero), zero, zero, zero


@kernel()
def present(
    constants: np.ndarray,
    state: np.ndarray,
    current: np.ndarray,
    weights_ns: np.ndarray,
    afferent_spikes: np.ndarray,
    calcium_nm: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Play [step, afferent] spikes; fill `calcium_nm` [step, neuron] and add to `counts`."""
    nothing = filled(current, 0)
    for first in range(0, len(current), LANES):
        now, total = load_rows(state[:, first:], VARIABLES), load_some(counts[first:])
        for t in range(len(afferent_spikes)):
            arriving = nothing
            for i in range(afferent_spikes.shape[1]):
                if afferent_spikes[t, i]:
                    arriving += afferent_spikes[t, i] * load_some(weights_ns[i, first:])
            fired, now, _ = step(constants, now, load_some(current[first:]), arriving, nothing)
            store_some(calcium_nm[t, first:], now[CALCIUM])
            total += fired
        store_rows(state[:, first:], now)
        store_some(counts[first:], total)


KERNEL = NeuronKernel(constants, VARIABLES, tape_rows=1, step=step, step_back=step_back)
