"""The compiled step of `zoo.neurons.Cuneate`, and a loop over it that keeps the calcium."""

import numpy as np
from numba import carray

from zoo.kernels.interface import NEGLIGIBLE, NeuronKernel, Pointer, kernel
from zoo.neurons.cuneate import FLOOR_MV, LARGEST_EXPONENT, Cuneate, CuneateState

ZERO, ONE = np.float32(0), np.float32(1)
FLOOR, LARGEST = np.float32(FLOOR_MV), np.float32(LARGEST_EXPONENT)
C2, C3, C4, C5, C6 = (np.float32(1 / factorial) for factorial in (2, 6, 24, 120, 720))
VARIABLES, CALCIUM = len(CuneateState._fields), CuneateState._fields.index("calcium_nm")
CONSTANTS = 29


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


@kernel(fastmath={"contract"}, forceinline=True)
def exp(x: np.floating) -> np.floating:
    """exp(x/32)³² by its series, good to 1e-5 for |x| < 10. The library's does not vectorise."""
    y = (-LARGEST if x < -LARGEST else (LARGEST if x > LARGEST else x)) * np.float32(1 / 32)
    y = ONE + y * (ONE + y * (C2 + y * (C3 + y * (C4 + y * (C5 + y * C6)))))
    y = y * y
    y = y * y
    y = y * y
    y = y * y
    return y * y


@kernel(fastmath={"contract"}, _nrt=False)
def advance(
    constants: np.ndarray,
    state: np.ndarray,
    current: np.ndarray,
    excitation: np.ndarray,
    inhibition: np.ndarray,
    fired: np.ndarray,
) -> None:
    """One step of the network. `fired` counts each neuron's spikes in it."""
    substeps, keep, mv_per_pa, g_l, e_l, v_t, sharpness, g_ca, e_ca, g_k, e_k = constants[:11]
    half_m, half_h, half_p, half_q, slope_m, slope_h, slope_p, slope_q = constants[11:19]
    rate_m, rate_h, rate_p, rate_q, rate_c, c_rest, influx, peak, reset, boost = constants[19:]
    per_m, per_h, per_p, per_q = ONE / slope_m, ONE / slope_h, ONE / slope_p, ONE / slope_q
    per_sharpness, per_leak = ONE / sharpness, ONE / g_l
    vs, ms, hs, ps, qs, cs, gs = (
        state[0],
        state[1],
        state[2],
        state[3],
        state[4],
        state[5],
        state[6],
    )
    for j in range(len(vs)):
        g = keep * gs[j] + (excitation[j] - inhibition[j])
        gs[j] = ZERO if abs(g) < NEGLIGIBLE else g
        fired[j] = ZERO
    for _ in range(int(substeps)):
        for j in range(len(vs)):
            v, m, h, p, q, c = vs[j], ms[j], hs[j], ps[j], qs[j], cs[j]
            leak = g_l * (e_l - v + sharpness * exp((v - v_t) * per_sharpness))
            calcium = g_ca * m * m * m * h * (e_ca - v)
            opened = (p * q) * (p * q)
            total = leak + calcium + g_k * opened * opened * (e_k - v) - gs[j] * v + current[j]

            ms[j] = m + rate_m * (ONE / (ONE + exp((half_m - v) * per_m)) - m)
            hs[j] = h + rate_h * (ONE / (ONE + exp((v - half_h) * per_h)) - h)
            ps[j] = p + rate_p * (ONE / (ONE + exp((half_p - c) * per_p)) - p)
            qs[j] = q + rate_q * (ONE / (ONE + exp((half_q - v) * per_q)) - q)
            c = c + rate_c * (c_rest + influx * calcium - c)
            v = v + mv_per_pa * total

            spiked = v > peak
            v = reset + current[j] * per_leak if spiked else v
            vs[j] = FLOOR if v < FLOOR else v
            cs[j] = c + boost if spiked else c
            fired[j] += ONE if spiked else ZERO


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
    fired = carray(tape, n)
    drive = carray(current, n), carray(excitation, n), carray(inhibition, n)
    advance(carray(constants, CONSTANTS), carray(state, (VARIABLES, n)), *drive, fired)
    n_fired = np.int32(0)
    for j in range(n):
        spikes[j] = np.uint8(fired[j])
        n_fired = np.int32(n_fired + (fired[j] > ZERO))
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
    """Its spikes carry no gradient, so none reaches its inputs."""
    for j in range(n):
        d_current[j] = d_excitation[j] = d_inhibition[j] = ZERO
    for j in range(VARIABLES * n):
        d_state[j] = ZERO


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
    arriving, nothing, fired = np.zeros_like(current), np.zeros_like(current), current.copy()
    for step in range(len(afferent_spikes)):
        for i in range(afferent_spikes.shape[1]):
            if afferent_spikes[step, i]:
                for j in range(len(arriving)):
                    arriving[j] += afferent_spikes[step, i] * weights_ns[i, j]
        advance(constants, state, current, arriving, nothing, fired)
        for j in range(len(arriving)):
            calcium_nm[step, j] = state[CALCIUM, j]
            counts[j] += fired[j]
            arriving[j] = ZERO


KERNEL = NeuronKernel(constants, 1, forward, backward)
