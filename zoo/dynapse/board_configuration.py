"""A netlist as samna's configuration, of which only what changed is written again."""

from typing import Any

import numpy as np

from zoo.dynapse.biases import NAMES
from zoo.dynapse.hardware import (
    CAM_ENTRIES,
    CHIPS,
    CORES_PER_CHIP,
    MOST_ROUTES,
    NEURONS,
    NEURONS_PER_CORE,
    NMDA,
    RESERVED_TAG,
    SYNAPSE_TYPES,
    TAGS,
    UNUSED,
    split_address,
)
from zoo.dynapse.netlist import Netlist


class BoardConfiguration:
    """Knows what the board holds. `classes` is samna's `dynapse1` module, and `model` the board."""

    def __init__(self, classes: Any, model: Any) -> None:
        self._classes, self._model = classes, model
        self._configuration = classes.Dynapse1Configuration()
        self._cams = np.full((NEURONS, CAM_ENTRIES), UNUSED)  # 4·tag + type
        self._masks = np.zeros((NEURONS, CHIPS), np.int64)
        self._codes: np.ndarray | None = None
        self._awake: dict[int, set[int]] = {}  # the addresses in use, for each core ever used

    def write(self, netlist: Netlist) -> None:
        """Make the board hold this netlist, and nothing of an earlier one."""
        cams, masks = np.full_like(self._cams, UNUSED), np.zeros_like(self._masks)
        unused = netlist.cam_tags == UNUSED
        cams[netlist.addresses] = np.where(unused, UNUSED, 4 * netlist.cam_tags + netlist.cam_types)
        masks[netlist.addresses] = netlist.core_masks[len(netlist.inputs) :]
        entries, routed = np.argwhere(cams != self._cams), (masks != self._masks).any(1)
        for address, slot in entries.tolist():
            self._set_entry(address, slot, int(cams[address, slot]))
        for address in np.flatnonzero(routed).tolist():
            self._set_routes(address, masks[address].tolist())
        rewire = self._codes is None or len(entries) or routed.any()
        self._cams, self._masks = cams, masks
        self._silence_the_unused(netlist)
        self.write_biases(netlist.biases.codes, bool(rewire))

    def write_biases(self, codes: np.ndarray, rewire: bool = False) -> None:
        """Write [core, bias, (coarse, fine)] codes, with or without the whole configuration.

        A configuration overwrites the biases, so it always holds ours. Some versions of samna may
        leave them alone instead, so those that changed are also written one by one.
        """
        changed = np.argwhere((codes != (-1 if self._codes is None else self._codes)).any(2))
        writes = [
            (*divmod(c, CORES_PER_CHIP), NAMES[n], *codes[c, n].tolist())
            for c, n in changed.tolist()
        ]
        for chip, core, name, coarse, fine in writes:
            # An entry of this map can be changed, but not replaced.
            held = self._configuration.chips[chip].cores[core].parameter_group.param_map[name]
            held.coarse_value, held.fine_value = coarse, fine
        if rewire:
            self._model.apply_configuration(self._configuration)
        for chip, core, *values in writes:
            self._model.update_single_parameter(
                self._classes.Dynapse1Parameter(*values), chip, core
            )
        self._codes = codes.copy()

    def _neuron(self, address: int) -> Any:
        chip, core, number = split_address(address)
        return self._configuration.chips[chip].cores[core].neurons[number]

    def _set_entry(self, address: int, slot: int, code: int) -> None:
        synapse = self._neuron(address).synapses[slot]
        tag, kind = (RESERVED_TAG, NMDA) if code == UNUSED else divmod(code, 4)
        synapse.listen_core_id, synapse.listen_neuron_id = divmod(tag, NEURONS_PER_CORE)
        synapse.syn_type = getattr(self._classes.Dynapse1SynType, SYNAPSE_TYPES[kind])

    def _set_routes(self, address: int, masks: list[int]) -> None:
        chip, core, _ = split_address(address)
        routes = [(target, mask) for target, mask in enumerate(masks) if mask]
        routes += [(chip, 0)] * (MOST_ROUTES - len(routes))
        for entry, (target, mask) in enumerate(routes, 1):  # entry 0 reports to the host
            destination = self._neuron(address).destinations[entry]
            dx, dy = target % 2 - chip % 2, target // 2 - chip // 2
            destination.target_chip_id, destination.core_mask = target, mask
            destination.virtual_core_id, destination.in_use = core, bool(mask)
            destination.dx, destination.sx = abs(dx), int(dx < 0)
            destination.dy, destination.sy = abs(dy), int(dy >= 0)

    def _silence_the_unused(self, netlist: Netlist) -> None:
        """The other neurons of the netlist's cores get the second leak, which is the largest."""
        interface = self._model.get_dynapse1_api()
        for core in np.unique(netlist.cores).tolist():
            used = set(netlist.addresses[netlist.cores == core].tolist())
            if used != self._awake.get(core):
                interface.reset_tau_1(*divmod(core, CORES_PER_CHIP))
                for address in range(NEURONS_PER_CORE * core, NEURONS_PER_CORE * (core + 1)):
                    if address not in used:
                        interface.set_tau_2(*divmod(address, TAGS))
                self._awake[core] = used
