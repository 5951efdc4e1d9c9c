"""Neurons that pass the input on, so that the spike generators drive only one chip."""

import copy
import dataclasses

import numpy as np

from zoo.dynapse.circuit import Circuit, CoreSettings, set_core
from zoo.dynapse.hardware import (
    AMPA,
    CAM_ENTRIES,
    CHIPS,
    CORES,
    CORES_PER_CHIP,
    MOST_ROUTES,
    NEURONS_PER_CORE,
    TAGS,
    UNUSED,
)
from zoo.dynapse.netlist import Label, Netlist

RELAYS = "input relays"  # no population can have this name

# One event brings five times what a spike needs, and is over before the refractory period is.
_ENTRIES = 8
_RELAY = CoreSettings(20.0, 5 / _ENTRIES * (np.arange(4) == AMPA), 0.2, 0.2, 1.0)


def relay_addresses(input_tags: np.ndarray, taken: np.ndarray, driven: np.ndarray) -> np.ndarray:
    """Return a place for each generator's relay, or none if none is needed or there is no room.

    A relay has its generator's tag, so its targets cannot tell the two apart. `taken` and `driven`
    are the cores that populations hold, and those that the generators would reach.
    """
    chips = np.unique(driven // CORES_PER_CHIP)
    if 1 < len(chips) <= MOST_ROUTES:
        # A chip that is in use anyway costs less calibration. Links from an odd one are safe.
        safe = [chip for chip in range(CHIPS) if chip % 2 or not (chips % 2).any()]
        for chip in sorted(safe, key=lambda chip: chip not in chips):
            addresses = TAGS * chip + input_tags
            if not np.isin(addresses // NEURONS_PER_CORE, taken).any():
                return addresses
    return np.zeros(0, np.int64)


def with_relays(netlist: Netlist, addresses: np.ndarray, circuit: Circuit) -> Netlist:
    """Return the netlist with a relay at each address, between a generator and its targets."""
    generators, cores = len(netlist.inputs), addresses // NEURONS_PER_CORE
    biases, used = copy.deepcopy(netlist.biases), np.arange(CAM_ENTRIES) < _ENTRIES
    for core in np.unique(cores):
        set_core(biases, core, _RELAY, circuit)
    to_relays, (of_inputs, of_neurons) = (
        np.eye(CORES, dtype=bool)[cores],
        np.split(netlist.reaches, [generators]),
    )
    return dataclasses.replace(
        netlist,
        neurons=netlist.neurons + [Label(RELAYS, number) for number in range(generators)],
        addresses=np.concatenate([netlist.addresses, addresses]),
        cam_tags=np.vstack([netlist.cam_tags, np.where(used, netlist.input_tags[:, None], UNUSED)]),
        cam_types=np.vstack([netlist.cam_types, np.tile(AMPA * used, (generators, 1))]),
        reaches=np.vstack([to_relays, of_neurons, of_inputs]),
        biases=biases,
    )
