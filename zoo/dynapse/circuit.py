"""The analog circuits: their constants, and what the biases make of them.

Every filter is a differential pair integrator (DPI) with τ = Q/I_τ and Q = C·U_T/κ.

    synapse   τ_s dI/dt = −I, and I += (I_g/I_τ)·I_w·(1 − exp(−t_pulse/τ_s)) for each CAM match
    soma      Q (1 + I_g/I_m) dI_m/dt = I_g·I_in − (I_m + I_g)·I_L,     I_m ≥ I_0
              I_in = I_dc + I_AMPA + I_NMDA/(1 + I_gate/I_m) − I_GABA_B
              I_L  = I_τ + I_ahp + I_GABA_A − I_0·(I_m/I_0)^(κ/(κ+1))
    spike     at I_m = I_th: I_m = I_0 for t_ref, and I_ahp jumps as a synapse does

Published simulators disagree on the constants. With the bias generator's nominal currents they
make a circuit that no chip resembles, so the measured circuit scales those currents by factors
that are fitted to a real chip's spikes. A calibration does the same for each core of one chip.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from zoo.dynapse.biases import FULL_SCALE_PA, NAMES, PUBLIC_RANGE_PA, SYNAPSE_BIASES, Biases
from zoo.dynapse.hardware import AMPA, CORES, GABA_A, NMDA
from zoo.dynapse.netlist import CircuitName

KAPPA, THERMAL_MV = 0.705, 25.0
FEEDBACK_EXPONENT = KAPPA / (KAPPA + 1)
FLOOR_PA = 0.05
THRESHOLD_PA = 2000.0
# Charges in fC, which is pA·ms.
SOMA_FC, SYNAPSE_FC, ADAPTATION_FC = (pf * THERMAL_MV / KAPPA for pf in (3, 2, 4))
REFRACTORY_FC, PULSE_FC = (pf * 700 for pf in (1.5, 0.5))

# (leak, gain, weight) of the four synapse types and of the adaptation.
FILTER_BIASES = (*SYNAPSE_BIASES, ("IF_AHTAU_N", "IF_AHTHR_N", "IF_AHW_P"))

# What lowering chooses. A gain of two to three times the leak is INI's advice.
SOMA_GAIN_PA = 16.0
SYNAPSE_GAIN = 4.0
_LOWEST_CODE_PA = FULL_SCALE_PA[0] / 255
_LEAST_WEIGHT_PA = 20 * _LOWEST_CODE_PA
LONGEST_MEMBRANE_MS = 22  # a weaker leak would lose to the feedback
LEAK_RANGE_PA = SOMA_FC / LONGEST_MEMBRANE_MS, SOMA_FC / 5.5

# Neurons are compared by the chord of their f-I curve between these rates.
CHORD_HZ = np.array([10.0, 50.0])

Values = np.ndarray | float


class CoreSettings(NamedTuple):
    """A core's neurons as rate ≈ Σ efficacy·input rate − threshold, with their time constants."""

    threshold_hz: float
    efficacies: np.ndarray  # [type]: output spikes won or lost for each CAM match
    tau_ex_ms: float
    tau_in_ms: float
    refractory_ms: float


class Circuit(NamedTuple):
    """The map from bias codes to the currents that flow: a factor on each nominal current."""

    name: CircuitName
    factors: np.ndarray  # [core, bias], in the order of NAMES
    calibrated: bool = False

    def current_pa(self, biases: Biases, name: str) -> np.ndarray:
        """Return the current that flows in each core."""
        return biases.current_pa(name) * self.factors[:, NAMES.index(name)]

    def set_current(self, biases: Biases, core: int, name: str, current_pa: float) -> None:
        """Choose the code that makes this current flow, or the nearest."""
        biases.set_current(core, name, current_pa / self.factors[core, NAMES.index(name)])

    def pulse_fraction(self, biases: Biases, tau_ms: Any, cores: np.ndarray | int) -> np.ndarray:
        """Return how far a filter gets towards its steady state during one pulse."""
        pulse_ms = PULSE_FC / np.maximum(self.current_pa(biases, "PULSE_PWLK_P"), FLOOR_PA)
        return -np.expm1(-pulse_ms[cores] / tau_ms)


class Fit(NamedTuple):
    """The current that flows, over the nominal one. `benchmarks/fit_circuit.py` finds these."""

    leak_and_gain: float = 2.81e-4  # of the soma and of every other filter
    refractory: float = 8.65e-4
    excitatory_weight: float = 1.86
    inhibitory_weight: float = 2.35e-3  # and the adaptation's, which no recording uses
    constant_input: float = 0.167  # no recording has one; this is ARCANA's fit to a voltage

    def circuit(self) -> Circuit:
        known = dict.fromkeys(("IF_TAU1_N", "IF_TAU2_N", "IF_THR_N"), self.leak_and_gain)
        known |= {"IF_DC_P": self.constant_input, "IF_RFR_N": self.refractory}
        for kind, (leak, gain, weight) in enumerate(FILTER_BIASES):
            excites = kind in (NMDA, AMPA)
            known[leak] = known[gain] = self.leak_and_gain
            known[weight] = self.excitatory_weight if excites else self.inhibitory_weight
        return Circuit("measured", np.tile([known.get(name, 1.0) for name in NAMES], (CORES, 1)))


NOMINAL, MEASURED = Circuit("nominal", np.ones((CORES, len(NAMES)))), Fit().circuit()
CIRCUITS = {each.name: each for each in (NOMINAL, MEASURED)}


def steady_rate_hz(
    input_pa: Values, leak_pa: Values, refractory_ms: Values, gain_pa: Values = SOMA_GAIN_PA
) -> np.ndarray:
    """Return the soma's rate, by quadrature from floor to threshold. The arguments broadcast."""
    log_pa, step = np.linspace(np.log(FLOOR_PA), np.log(THRESHOLD_PA), 400, retstep=True)
    soma_pa = np.exp(log_pa)
    input_pa, leak_pa, gain_pa = (np.reshape(x, (-1, 1)) for x in (input_pa, leak_pa, gain_pa))
    net_leak_pa = leak_pa - FLOOR_PA * (soma_pa / FLOOR_PA) ** FEEDBACK_EXPONENT
    growth = (input_pa * (gain_pa / (soma_pa + gain_pa)) - net_leak_pa) / SOMA_FC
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


def set_core(biases: Biases, core: int, settings: CoreSettings, circuit: Circuit = NOMINAL) -> None:
    """Choose the codes that give a core of this circuit the wanted behaviour.

    The leak sets the threshold where it can, since a neuron without a constant input stays silent
    at rest whatever its mismatch.
    """
    leaks_pa, thresholds_hz, slopes = _chords(settings.refractory_ms)
    leak_pa = np.interp(settings.threshold_hz, thresholds_hz, leaks_pa)
    hz_per_pa = np.interp(leak_pa, leaks_pa, slopes)
    input_pa = max(thresholds_hz[0] - settings.threshold_hz, 0) / hz_per_pa
    set_soma(biases, core, circuit, Soma(input_pa, leak_pa, settings.refractory_ms))
    charges_fc = 1000 * settings.efficacies / hz_per_pa
    # It acts on I_m, which averages about 0.6 I_th in a firing neuron.
    charges_fc[GABA_A] *= SOMA_GAIN_PA / (0.6 * THRESHOLD_PA)
    taus_ms = [settings.tau_in_ms] * 2 + [settings.tau_ex_ms] * 2
    set_synapses(biases, core, circuit, dict(enumerate(zip(taus_ms, charges_fc, strict=True))))


class Soma(NamedTuple):
    """The currents that are to flow, in the order of `steady_rate_hz`."""

    input_pa: float
    leak_pa: float
    refractory_ms: float
    gain_pa: float = SOMA_GAIN_PA


def set_soma(biases: Biases, core: int, circuit: Circuit, soma: Soma) -> None:
    circuit.set_current(biases, core, "IF_DC_P", soma.input_pa)
    circuit.set_current(biases, core, "IF_TAU1_N", soma.leak_pa)
    circuit.set_current(biases, core, "IF_RFR_N", REFRACTORY_FC / soma.refractory_ms)
    circuit.set_current(biases, core, "IF_THR_N", soma.gain_pa)


def set_synapses(
    biases: Biases, core: int, circuit: Circuit, wanted: Mapping[int, tuple[float, float]]
) -> None:
    """Give each synapse type in `wanted` its time constant in ms, and its charge in fC a match."""

    def product_pa2(kind: int) -> float:
        """Of the nominal gain and weight."""
        leak, *others = SYNAPSE_BIASES[kind]
        tau_ms = SYNAPSE_FC / max(circuit.current_pa(biases, leak)[core], FLOOR_PA)
        fraction = circuit.pulse_fraction(biases, tau_ms, core)
        factor = circuit.factors[core, [NAMES.index(name) for name in others]].prod()
        return wanted[kind][1] * SYNAPSE_FC / tau_ms**2 / fraction / factor

    wanted = {kind: each for kind, each in wanted.items() if each[1] > 0}
    for kind, (tau_ms, _) in wanted.items():
        circuit.set_current(biases, core, SYNAPSE_BIASES[kind][0], SYNAPSE_FC / tau_ms)
    if circuit.name != "nominal" and wanted:
        _choose_pulse(biases, core, {kind: product_pa2(kind) for kind in wanted})
    for kind, (tau_ms, _) in wanted.items():
        (_, gain, weight), product = SYNAPSE_BIASES[kind], product_pa2(kind)
        if circuit.name == "nominal":
            gain_pa = SYNAPSE_GAIN * SYNAPSE_FC / tau_ms
        else:
            gain_pa = _gain_among_the_public(product, gain, weight)
        # A very weak synapse gets less gain, or its weight would fall between the lowest codes.
        biases.set_current(
            core, gain, max(min(gain_pa, product / _LEAST_WEIGHT_PA), _LOWEST_CODE_PA)
        )
        weight_pa = product / biases.current_pa(gain)[core]
        biases.set_current(core, weight, max(weight_pa, _LOWEST_CODE_PA))


def _choose_pulse(biases: Biases, core: int, products_pa2: Mapping[int, float]) -> None:
    """Change the pulse's width, within its public range, if a synapse type needs that.

    A shorter one lifts the weakest into its own public range. A longer one helps the strongest
    where even the largest codes are too weak.
    """
    least_pa2 = {
        k: np.prod([PUBLIC_RANGE_PA[n][0] for n in SYNAPSE_BIASES[k][1:]]) for k in products_pa2
    }
    shorter = max(1, *(1.1 * least_pa2[kind] / each for kind, each in products_pa2.items()))
    shorter = min(shorter, FULL_SCALE_PA[-1] ** 2 / 2 / max(products_pa2.values()))
    pulse_pa = shorter * biases.current_pa("PULSE_PWLK_P")[core]
    biases.set_current(core, "PULSE_PWLK_P", np.clip(pulse_pa, *PUBLIC_RANGE_PA["PULSE_PWLK_P"]))


def _gain_among_the_public(product_pa2: float, gain: str, weight: str) -> float:
    """The gain that is as far through its public range as the weight then is through its own."""
    gains, weights = np.log(PUBLIC_RANGE_PA[gain]), np.log(PUBLIC_RANGE_PA[weight])
    inside = weights + np.array([0.03, -0.03])  # so that the nearest code is too
    return product_pa2 / np.exp(np.interp(np.log(product_pa2), gains + weights, inside))
