"""Characterise a chip's neurons from their spikes, and give each model neuron the likest one."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from zoo.dynapse.biases import Biases
from zoo.dynapse.chip import Chip
from zoo.dynapse.circuit import CHORD_HZ, set_core
from zoo.dynapse.design import Design, compensation
from zoo.dynapse.hardware import (
    AMPA,
    CAM_ENTRIES,
    GABA_A,
    GABA_B,
    MOST_CORE_SPIKES_PER_S,
    NEURONS_PER_CORE,
    NMDA,
    TAGS,
)
from zoo.dynapse.probes import probe_netlist, regular_trains, steady_rates_hz
from zoo.dynapse.response import level_at

# Each neuron listens to four generators, one for each type, through so many entries.
_ENTRIES = np.array([12, 12, 24, 16])
# NMDA traces the f-I curve. At the reference level a nominal neuron fires at 50 Hz.
_LEVELS_HZ = np.concatenate([[0], np.geomspace(30, 800, 24)])
_REFERENCE_HZ = 300.0
# Each other type is added to an NMDA level, and moves the neuron along that curve.
_BASE_HZ = {GABA_B: 380.0, GABA_A: 380.0, AMPA: 200.0}
_ADDED_HZ = 200.0
_SETTLING_US, _TRIAL_US = 400_000, 1_400_000


class Measured(NamedTuple):
    """For each address of a layer's pool."""

    thresholds_hz: np.ndarray
    strengths: np.ndarray  # [address, type]
    resting_hz: np.ndarray  # without any input
    highest_hz: np.ndarray


def characterise(chip: Chip, design: Design) -> dict[str, Measured]:
    """Measure every neuron that the design may use, with regular trains through each synapse."""
    addresses = np.concatenate([layer.pool for layer in design.layers.values()])
    efficacy = (np.maximum(design.thresholds_hz, 0) + CHORD_HZ[1]) / _ENTRIES[NMDA] / _REFERENCE_HZ
    biases = Biases()
    for layer in design.layers.values():
        for core in np.unique(layer.pool // NEURONS_PER_CORE):
            settings = layer.core._replace(
                threshold_hz=design.thresholds_hz[core], efficacies=np.full(4, efficacy[core])
            )
            set_core(biases, core, settings, design.circuit)
    # A deployment that began on the nominal circuit probes all at once and to the top, as it did.
    gentle = design.circuit.name != "nominal"
    # Otherwise one chip is driven at a time, and half of a core's neurons, to stay under its cap.
    group = gentle * (2 * (addresses // TAGS) + addresses % 2)
    rates_hz = np.zeros((len(_LEVELS_HZ) + len(_BASE_HZ), len(addresses)))
    for own in (group == each for each in np.unique(group)):
        chip.configure(probe_netlist(addresses[own], _ENTRIES, biases, design.circuit))
        rates_hz[:, own] = _ramp(chip, addresses[own], MOST_CORE_SPIKES_PER_S if gentle else np.inf)
    curves_hz = rates_hz[: len(_LEVELS_HZ)]

    low, high = (level_at(rate, _LEVELS_HZ, curves_hz) for rate in CHORD_HZ)
    slope = np.ptp(CHORD_HZ) / np.maximum(high - low, 10)
    strengths = np.empty((len(addresses), 4))
    strengths[:, NMDA] = slope / _ENTRIES[NMDA] / efficacy[addresses // NEURONS_PER_CORE]
    for (kind, base), moved_hz in zip(_BASE_HZ.items(), rates_hz[len(_LEVELS_HZ) :], strict=True):
        shift = np.abs(level_at(moved_hz, _LEVELS_HZ, curves_hz) - base) / _ADDED_HZ
        strengths[:, kind] = strengths[:, NMDA] * shift * _ENTRIES[NMDA] / _ENTRIES[kind]
    ends = np.cumsum([len(layer.pool) for layer in design.layers.values()])[:-1]
    found = slope * low - CHORD_HZ[0], strengths.clip(0.1, 10), curves_hz[0], curves_hz.max(0)
    parts = (np.split(each, ends) for each in found)
    return {name: Measured(*own) for name, *own in zip(design.layers, *parts, strict=True)}


def match(design: Design, measured: dict[str, Measured]) -> None:
    """Pair neurons by threshold, one to one, keeping weak synapses from those with many
    entries. From now on weights are rounded with the efficacies that were measured."""
    for name, layer in design.layers.items():
        thresholds_hz, strengths, *_ = measured[name]
        meant_hz = design.thresholds_hz[layer.cores] + layer.excess_hz
        needs = design.counts(name).sum(1) * layer.strengths / CAM_ENTRIES
        load = compensation(meant_hz[:, None], thresholds_hz) * (needs @ (1 / strengths.T))
        wanted_hz = layer.model_thresholds_hz[:, None]
        unlikeness = (thresholds_hz - wanted_hz) / (np.maximum(wanted_hz, 0) + CHORD_HZ.mean())
        cost = unlikeness**2 + 0.2 * np.maximum(load - 1, 0) ** 2
        _, chosen = linear_sum_assignment(cost + 0.01 * np.square(np.log(strengths)).sum(1))

        layer.weights *= compensation(meant_hz, thresholds_hz[chosen])[:, None]
        layer.addresses, layer.strengths = layer.pool[chosen], strengths[chosen]
        layer.excess_hz = thresholds_hz[chosen] - design.thresholds_hz[layer.cores]


def _ramp(chip: Chip, addresses: np.ndarray, most_spikes_per_s: float) -> np.ndarray:
    """The rates [stimulus, neuron]. A level that might overload a core is extrapolated."""

    def play(*stimuli: dict[int, float]) -> list[np.ndarray]:
        responses = chip.play([regular_trains(rates, _TRIAL_US) for rates in stimuli])
        return [steady_rates_hz(x, len(addresses), _SETTLING_US, _TRIAL_US) for x in responses]

    rates_hz, held_back = play(*({NMDA: level} for level in _LEVELS_HZ[:2])), False
    for first, second, level in zip(_LEVELS_HZ, _LEVELS_HZ[1:], _LEVELS_HZ[2:], strict=False):
        expected_hz = rates_hz[-1] + (rates_hz[-1] - rates_hz[-2]) * (level - second) / (
            second - first
        )
        busiest_per_s = np.bincount(addresses // NEURONS_PER_CORE, expected_hz).max()
        held_back |= busiest_per_s > 0.9 * most_spikes_per_s
        rates_hz += [expected_hz] if held_back else play({NMDA: level})
    return np.stack(rates_hz + play(*({NMDA: x, kind: _ADDED_HZ} for kind, x in _BASE_HZ.items())))
