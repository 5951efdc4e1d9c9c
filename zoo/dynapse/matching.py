"""Characterise a chip's neurons from their spikes, and give each model neuron the likest one."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from zoo.dynapse.biases import Biases
from zoo.dynapse.chip import Chip, Events
from zoo.dynapse.circuit import CHORD_HZ, set_core
from zoo.dynapse.design import Design, compensation
from zoo.dynapse.hardware import AMPA, CAM_ENTRIES, CORES, GABA_A, GABA_B, NEURONS_PER_CORE, NMDA
from zoo.dynapse.netlist import Label, Netlist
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


def characterise(chip: Chip, design: Design) -> dict[str, Measured]:
    addresses = np.concatenate([layer.pool for layer in design.layers.values()])
    efficacy = (np.maximum(design.thresholds_hz, 0) + CHORD_HZ[1]) / _ENTRIES[NMDA] / _REFERENCE_HZ
    chip.configure(_probe_netlist(design, addresses, efficacy))
    stimuli = [{NMDA: level} for level in _LEVELS_HZ]
    stimuli += [{NMDA: base, kind: _ADDED_HZ} for kind, base in _BASE_HZ.items()]
    responses = chip.play([_regular_trains(rates) for rates in stimuli])
    rates_hz = np.stack([_steady_rates_hz(events, len(addresses)) for events in responses])
    curves_hz = rates_hz[: len(_LEVELS_HZ)]

    low, high = (level_at(rate, _LEVELS_HZ, curves_hz) for rate in CHORD_HZ)
    slope = np.ptp(CHORD_HZ) / np.maximum(high - low, 10)
    strengths = np.empty((len(addresses), 4))
    strengths[:, NMDA] = slope / _ENTRIES[NMDA] / efficacy[addresses // NEURONS_PER_CORE]
    for (kind, base), moved_hz in zip(_BASE_HZ.items(), rates_hz[len(_LEVELS_HZ) :], strict=True):
        shift = np.abs(level_at(moved_hz, _LEVELS_HZ, curves_hz) - base) / _ADDED_HZ
        strengths[:, kind] = strengths[:, NMDA] * shift * _ENTRIES[NMDA] / _ENTRIES[kind]
    ends = np.cumsum([len(layer.pool) for layer in design.layers.values()])[:-1]
    parts = np.split(slope * low - CHORD_HZ[0], ends), np.split(strengths.clip(0.1, 10), ends)
    return {name: Measured(*own) for name, *own in zip(design.layers, *parts, strict=True)}


def match(design: Design, measured: dict[str, Measured]) -> None:
    """Pair neurons by threshold, one to one, keeping weak synapses from those with many
    entries. From now on weights are rounded with the efficacies that were measured."""
    for name, layer in design.layers.items():
        thresholds_hz, strengths = measured[name]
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


def _probe_netlist(design: Design, addresses: np.ndarray, efficacy: np.ndarray) -> Netlist:
    biases, reaches = Biases(), np.zeros((4 + len(addresses), CORES), bool)
    for layer in design.layers.values():
        for core in np.unique(layer.pool // NEURONS_PER_CORE):
            settings = layer.core._replace(
                threshold_hz=design.thresholds_hz[core], efficacies=np.full(4, efficacy[core])
            )
            set_core(biases, core, settings)
            reaches[:4, core] = True
    kinds = np.tile(np.repeat(np.arange(4), _ENTRIES), (len(addresses), 1))
    generators = [Label("probes", kind) for kind in range(4)]
    neurons = [Label("probed", number) for number in range(len(addresses))]
    tags = np.arange(1, 5)
    return Netlist(generators, tags, neurons, addresses, tags[kinds], kinds, reaches, biases)


def _regular_trains(rates_hz: dict[int, float]) -> Events:
    trains = [
        np.arange(int(rate * _TRIAL_US / 1e6)) * 1e6 / (rate or 1) for rate in rates_hz.values()
    ]
    time_us = np.concatenate(trains).astype(np.int64)
    generator = np.repeat(list(rates_hz), [len(train) for train in trains])
    order = np.argsort(time_us, kind="stable")
    return Events(time_us[order], generator[order], _TRIAL_US)


def _steady_rates_hz(events: Events, neurons: int) -> np.ndarray:
    """From the mean interval, which is finer than a count. Under two spikes is silence."""
    late = events.time_us >= _SETTLING_US
    time_us, neuron = events.time_us[late], events.unit[late]
    first, last = np.full(neurons, _TRIAL_US), np.zeros(neurons, np.int64)
    np.minimum.at(first, neuron, time_us)
    np.maximum.at(last, neuron, time_us)
    intervals = np.bincount(neuron, minlength=neurons) - 1
    return np.where(intervals > 0, 1e6 * intervals / np.maximum(last - first, 1), 0)
