"""The analog circuits: their constants, and what the biases make of them.

Every filter is a differential pair integrator (DPI) with τ = Q/I_τ and Q = C·U_T/κ.

    synapse   τ_s dI/dt = −I, and I += (I_g/I_τ)·I_w·(1 − exp(−t_pulse/τ_s)) for each CAM match
    soma      Q (1 + I_g/I_m) dI_m/dt = I_g·I_in − (I_m + I_g)·I_L,     I_m ≥ I_0
              I_in = I_dc + I_AMPA + I_NMDA/(1 + I_gate/I_m) − I_GABA_B
              I_L  = I_τ + I_ahp + I_GABA_A − I_0·(I_m/I_0)^(κ/(κ+1))
    spike     at I_m = I_th: I_m = I_0 for t_ref, and I_ahp jumps as a synapse does

Published simulators disagree on the constants, and none of these was checked on silicon.
"""

import functools
from typing import NamedTuple

import numpy as np

from zoo.dynapse.biases import FULL_SCALE_PA, SYNAPSE_BIASES, Biases
from zoo.dynapse.hardware import GABA_A

KAPPA, THERMAL_MV = 0.705, 25.0
FEEDBACK_EXPONENT = KAPPA / (KAPPA + 1)
FLOOR_PA = 0.05
THRESHOLD_PA = 2000.0
# Charges in fC, which is pA·ms.
SOMA_FC, SYNAPSE_FC, ADAPTATION_FC = (pf * THERMAL_MV / KAPPA for pf in (3, 2, 4))
REFRACTORY_FC, PULSE_FC = (pf * 700 for pf in (1.5, 0.5))

# What lowering chooses. A gain of two to three times the leak is INI's advice.
SOMA_GAIN_PA = 16.0
SYNAPSE_GAIN = 4.0
_LOWEST_CODE_PA = FULL_SCALE_PA[0] / 255
_LEAST_WEIGHT_PA = 20 * _LOWEST_CODE_PA
LEAK_RANGE_PA = SOMA_FC / 22, SOMA_FC / 5.5  # a weaker leak would lose to the feedback

# Neurons are compared by the chord of their f-I curve between these rates.
CHORD_HZ = np.array([10.0, 50.0])


class CoreSettings(NamedTuple):
    """A core's neurons as rate ≈ Σ efficacy·input rate − threshold, with their time constants."""

    threshold_hz: float
    efficacies: np.ndarray  # [type]: output spikes won or lost for each CAM match
    tau_ex_ms: float
    tau_in_ms: float
    refractory_ms: float


def pulse_fraction(biases: Biases, tau_ms: np.ndarray, cores: np.ndarray | int) -> np.ndarray:
    """How far a filter gets towards its steady state during one pulse."""
    pulse_ms = PULSE_FC / np.maximum(biases.current_pa("PULSE_PWLK_P"), FLOOR_PA)
    return -np.expm1(-pulse_ms[cores] / tau_ms)


def steady_rate_hz(input_pa: np.ndarray, leak_pa: float, refractory_ms: float) -> np.ndarray:
    """The soma's f-I curve, by quadrature of its equation from floor to threshold."""
    log_pa, step = np.linspace(np.log(FLOOR_PA), np.log(THRESHOLD_PA), 400, retstep=True)
    soma_pa = np.exp(log_pa)
    net_leak_pa = leak_pa - FLOOR_PA * (soma_pa / FLOOR_PA) ** FEEDBACK_EXPONENT
    growth = (np.outer(input_pa, SOMA_GAIN_PA / (soma_pa + SOMA_GAIN_PA)) - net_leak_pa) / SOMA_FC
    rise_ms = np.trapezoid(1 / np.maximum(growth, 1e-12), dx=step)
    return np.where(growth.min(1) > 0, 1000 / (rise_ms + refractory_ms), 0)


@functools.cache
def _chords(refractory_ms: float) -> np.ndarray:
    """Rows of leaks in pA, and for each the threshold in Hz and the slope in Hz/pA."""
    input_pa, rows = np.geomspace(30, 2e4, 300), []
    for leak_pa in np.geomspace(*LEAK_RANGE_PA, 16):
        rates_hz = steady_rate_hz(input_pa, leak_pa, refractory_ms)
        first = np.argmax(rates_hz > 0) - 1
        low_pa, high_pa = np.interp(CHORD_HZ, rates_hz[first:], input_pa[first:])
        slope = np.ptp(CHORD_HZ) / (high_pa - low_pa)
        rows.append((leak_pa, slope * low_pa - CHORD_HZ[0], slope))
    return np.array(rows).T


def threshold_range_hz(refractory_ms: float) -> tuple[float, float]:
    """What the leak alone can set. Below this range a constant input takes over."""
    thresholds_hz = _chords(refractory_ms)[1]
    return float(thresholds_hz[0]), float(thresholds_hz[-1])


def set_core(biases: Biases, core: int, settings: CoreSettings) -> None:
    """The leak sets the threshold where it can, since a neuron without a constant
    input stays silent at rest whatever its mismatch."""
    leaks_pa, thresholds_hz, slopes = _chords(settings.refractory_ms)
    leak_pa = np.interp(settings.threshold_hz, thresholds_hz, leaks_pa)
    hz_per_pa = np.interp(leak_pa, leaks_pa, slopes)
    biases.set_current(core, "IF_TAU1_N", leak_pa)
    biases.set_current(
        core, "IF_DC_P", max(thresholds_hz[0] - settings.threshold_hz, 0) / hz_per_pa
    )
    biases.set_current(core, "IF_THR_N", SOMA_GAIN_PA)
    biases.set_current(core, "IF_RFR_N", REFRACTORY_FC / settings.refractory_ms)
    for kind, (leak, gain, weight) in enumerate(SYNAPSE_BIASES):
        wanted_ms = settings.tau_in_ms if kind <= GABA_A else settings.tau_ex_ms
        biases.set_current(core, leak, SYNAPSE_FC / wanted_ms)
        tau_ms = SYNAPSE_FC / biases.current_pa(leak)[core]
        charge_fc = 1000 * settings.efficacies[kind] / hz_per_pa
        if kind == GABA_A:  # it acts on I_m, which averages about 0.6 I_th in a firing neuron
            charge_fc *= SOMA_GAIN_PA / (0.6 * THRESHOLD_PA)
        product_pa2 = charge_fc * SYNAPSE_FC / tau_ms**2 / pulse_fraction(biases, tau_ms, core)
        # A very weak synapse gets less gain, or its weight would fall between the lowest codes.
        gain_pa = min(SYNAPSE_GAIN * SYNAPSE_FC / wanted_ms, product_pa2 / _LEAST_WEIGHT_PA)
        biases.set_current(core, gain, max(gain_pa, _LOWEST_CODE_PA))
        weight_pa = product_pa2 / biases.current_pa(gain)[core]
        biases.set_current(core, weight, max(weight_pa, _LOWEST_CODE_PA))
