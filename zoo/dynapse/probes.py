"""Test netlists and stimuli, and the rates that a chip answers them with."""

from collections.abc import Mapping

import numpy as np

from zoo.dynapse.biases import Biases
from zoo.dynapse.chip import Events
from zoo.dynapse.circuit import Circuit
from zoo.dynapse.hardware import CAM_ENTRIES, CORES, NEURONS_PER_CORE, UNUSED
from zoo.dynapse.netlist import Label, Netlist

_SETTLING_US = 200_000


def probe_netlist(
    addresses: np.ndarray, entries: np.ndarray, biases: Biases, circuit: Circuit
) -> Netlist:
    """Let each neuron listen to four generators, one for each type, through so many `entries`."""
    tags, kinds = np.arange(1, 5), np.zeros((len(addresses), CAM_ENTRIES), np.int64)
    kinds[:, : entries.sum()] = np.repeat(np.arange(4), entries)
    cam_tags = np.where(np.arange(CAM_ENTRIES) < entries.sum(), tags[kinds], UNUSED)
    reaches = np.zeros((4 + len(addresses), CORES), bool)
    reaches[np.ix_(np.flatnonzero(entries), np.unique(addresses // NEURONS_PER_CORE))] = True
    return Netlist(
        inputs=[Label("probes", kind) for kind in range(4)],
        input_tags=tags,
        neurons=[Label("probed", number) for number in range(len(addresses))],
        addresses=addresses,
        cam_tags=cam_tags,
        cam_types=kinds,
        reaches=reaches,
        biases=biases,
        circuit=circuit.name,
        settling_us=_SETTLING_US,
    )


def regular_trains(rates_hz: Mapping[int, float], duration_us: int, silence_us: int = 0) -> Events:
    """Return a train for each of these generators, and then a silence."""
    trains = [
        np.arange(int(rate * duration_us / 1e6)) * 1e6 / (rate or 1) for rate in rates_hz.values()
    ]
    time_us = np.concatenate(trains).astype(np.int64)
    generator = np.repeat(list(rates_hz), [len(train) for train in trains])
    order = np.argsort(time_us, kind="stable")
    return Events(time_us[order], generator[order], duration_us + silence_us)


def steady_rates_hz(events: Events, neurons: int, start_us: int, end_us: int) -> np.ndarray:
    """Return each neuron's rate from its mean interval, which is finer than a count.

    Under two spikes between the two times is silence.
    """
    within = (events.time_us >= start_us) & (events.time_us < end_us)
    time_us, neuron = events.time_us[within], events.unit[within]
    first, last = np.full(neurons, end_us), np.zeros(neurons, np.int64)
    np.minimum.at(first, neuron, time_us)
    np.maximum.at(last, neuron, time_us)
    intervals = np.bincount(neuron, minlength=neurons) - 1
    return np.where(intervals > 0, 1e6 * intervals / np.maximum(last - first, 1), 0)
