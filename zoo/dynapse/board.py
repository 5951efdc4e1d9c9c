"""A real DYNAP-SE board, through the API of samna 0.17. It has not been tried on silicon."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Self

import numpy as np

from _somatozoo.errors import InputError
from zoo.dynapse.chip import Events, check_stimuli
from zoo.dynapse.hardware import (
    CHIPS,
    CORES_PER_CHIP,
    NEURONS,
    NEURONS_PER_CORE,
    RESERVED_TAG,
    SYNAPSE_TYPES,
    TAGS,
    UNUSED,
    split_address,
)
from zoo.dynapse.netlist import Netlist
from zoo.dynapse.validation import validate

ISI_BASE, TICK_US = 900, 10
MOST_EVENTS, LONGEST_ISI = 32766, 65534  # in one stimulus; the smallest limits that sources give

_LONGEST_PIECE_US = 600_000_000  # timestamps wrap after 2³¹ µs
_MOST_BRIDGES = _LONGEST_PIECE_US // (TICK_US * LONGEST_ISI) + 4
_OVERLAP_US = 300_000  # played again before each further piece of a long trial
_SETTLING_S = 0.5  # the chip cannot be reset, only left to fall quiet
_READOUT_S = 0.02  # for the last events to cross the USB link


class Board:
    """`api` is the `samna` module. Any error closes the device, and so does leaving a `with`."""

    def __init__(
        self, api: Any, device: int = 0, sleep: Callable[[float], None] = time.sleep
    ) -> None:
        self._api, self._sleep = api, sleep
        self._netlist: Netlist | None = None
        found = api.device.get_unopened_devices()
        if not 0 <= device < len(found):
            raise InputError(f"there is no free device {device}: samna found {len(found)}")
        self._closing, self._is_open = ExitStack(), True
        self._model = api.device.open_device(found[device])
        self._closing.callback(api.device.close_device, self._model)
        with self._guard():
            self._generator = self._model.get_fpga_spike_gen()
            self._closing.callback(self._generator.stop)
            self._graph = api.graph.EventFilterGraph()
            sink = api.BasicSinkNode_dynapse1_dynapse1_event()
            nodes = [self._model.get_source_node(), "Dynapse1NeuronSelect", sink]
            _, self._selection, self._sink = self._graph.sequential(nodes)
            self._graph.start()
            self._closing.callback(self._graph.stop)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._is_open = False
        self._closing.close()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        if not self._is_open:
            raise InputError("the board is closed")
        try:
            yield
        except BaseException:
            self.close()
            raise

    def configure(self, netlist: Netlist) -> None:
        with self._guard():
            validate(netlist)
            self._model.apply_configuration(self._configuration(netlist))
            # Only now: a new configuration overwrites the biases.
            for chip, core, name, coarse, fine in netlist.biases.rows():
                parameter = self._api.dynapse1.Dynapse1Parameter(name, coarse, fine)
                self._model.update_single_parameter(parameter, chip, core)
            if self._netlist is None or not np.array_equal(
                self._netlist.addresses, netlist.addresses
            ):
                self._select(netlist)
            self._netlist = netlist

    def play(self, trials: Sequence[Events]) -> list[Events]:
        with self._guard():
            netlist = check_stimuli(trials, self._netlist)
            return [self._trial(netlist, trial) for trial in trials]

    def _configuration(self, netlist: Netlist) -> Any:
        """A fresh one, filled field by field, so that nothing of an earlier netlist remains."""
        classes = self._api.dynapse1
        configuration = classes.Dynapse1Configuration()
        types = [getattr(classes.Dynapse1SynType, name) for name in SYNAPSE_TYPES]
        masks = netlist.core_masks[len(netlist.inputs) :].tolist()
        for row, address in enumerate(netlist.addresses.tolist()):
            chip, core, number = split_address(address)
            neuron = configuration.chips[chip].cores[core].neurons[number]
            cams = netlist.cam_tags[row].tolist(), netlist.cam_types[row].tolist()
            for synapse, tag, kind in zip(neuron.synapses, *cams, strict=True):
                if tag != UNUSED:
                    synapse.listen_core_id, synapse.listen_neuron_id = divmod(tag, NEURONS_PER_CORE)
                    synapse.syn_type = types[kind]
            routes = [(target, mask) for target, mask in enumerate(masks[row]) if mask]
            for entry, (target, mask) in enumerate(routes, 1):  # entry 0 reports to the host
                destination = neuron.destinations[entry]
                dx, dy = target % 2 - chip % 2, target // 2 - chip // 2
                destination.target_chip_id, destination.core_mask = target, mask
                destination.virtual_core_id, destination.in_use = core, True
                destination.dx, destination.sx = abs(dx), int(dx < 0)
                destination.dy, destination.sy = abs(dy), int(dy >= 0)
        return configuration

    def _select(self, netlist: Netlist) -> None:
        """Record the netlist's neurons, and give the others in their cores the silencing leak."""
        used, interface = set(netlist.addresses.tolist()), self._model.get_dynapse1_api()
        for core in np.unique(netlist.cores).tolist():
            interface.reset_tau_1(*divmod(core, CORES_PER_CHIP))
            for address in range(NEURONS_PER_CORE * core, NEURONS_PER_CORE * (core + 1)):
                if address not in used:
                    interface.set_tau_2(*divmod(address, TAGS))
        self._selection.set_neurons([split_address(address) for address in sorted(used)])

    def _trial(self, netlist: Netlist, trial: Events) -> Events:
        # An event names one chip, so a generator that reaches two sends two.
        masks = netlist.core_masks[trial.unit]
        spike, chip = np.nonzero(masks)
        time_us = trial.time_us[spike]
        fields = np.stack([netlist.input_tags[trial.unit[spike]], chip, masks[spike, chip]], 1)
        row_of = np.full(NEURONS, -1)
        row_of[netlist.addresses] = np.arange(len(netlist.addresses))
        heard = [np.zeros((0, 2), np.int64)]
        for lead_in_us, start_us, end_us in _pieces(time_us, trial.duration_us):
            own = slice(*np.searchsorted(time_us, [lead_in_us, end_us]))
            spikes = self._piece(time_us[own] - lead_in_us, fields[own], end_us - lead_in_us)
            spikes[:, 0] += lead_in_us
            heard.append(spikes[(spikes[:, 0] >= start_us) & (spikes[:, 0] < end_us)])
        out_us, address = np.concatenate(heard).T
        order = np.argsort(out_us, kind="stable")
        order = order[row_of[address[order]] >= 0]
        return Events(out_us[order], row_of[address[order]], trial.duration_us)

    def _piece(self, time_us: np.ndarray, fields: np.ndarray, duration_us: int) -> np.ndarray:
        """Play one stimulus, and return [spike, (time in µs, address)]."""
        events = []

        def add(isi: int, tag: int = RESERVED_TAG, chip: int = 0, core_mask: int = 0) -> None:
            """By default a dummy, which goes to no core."""
            while isi > LONGEST_ISI:
                add(LONGEST_ISI)
                isi -= LONGEST_ISI
            event = self._api.dynapse1.FpgaSpikeEvent()
            event.isi, event.neuron_id, event.target_chip, event.core_mask = (
                isi,
                tag,
                chip,
                core_mask,
            )
            events.append(event)

        add(0)  # the first event's interval is lost, so it must not be a spike's
        ticks = time_us // TICK_US
        for isi, values in zip(np.diff(ticks, prepend=0).tolist(), fields.tolist(), strict=True):
            add(isi, *values)
        # The firmware plays a stimulus twice. This silence gives time to stop it before then.
        add(duration_us // TICK_US - int(ticks.max(initial=0)) + LONGEST_ISI)

        self._generator.set_variable_isi_mode(True)
        self._generator.preload_stimulus(events)
        self._generator.set_isi_multiplier(ISI_BASE)
        self._generator.set_repeat_mode(False)
        self._sleep(_SETTLING_S)
        self._model.get_dynapse1_api().reset_timestamp()
        self._sink.get_events()  # the chip never pauses, so this is stale
        self._generator.start()
        self._sleep(duration_us / 1e6 + _READOUT_S)
        self._generator.stop()
        spikes = [
            (each.timestamp, TAGS * each.chip_id + NEURONS_PER_CORE * each.core_id + each.neuron_id)
            for each in self._sink.get_events()
            if isinstance(each, self._api.dynapse1.Spike)
        ]
        return np.array(spikes, np.int64).reshape(-1, 2)


def _pieces(time_us: np.ndarray, duration_us: int) -> Iterator[tuple[int, int, int]]:
    """Cut a trial to the generator's memory: each piece's (lead-in, start, end) in µs."""
    room, start_us = MOST_EVENTS - _MOST_BRIDGES, 0
    while start_us < duration_us:
        first = int(np.searchsorted(time_us, start_us))
        lead_in_us = max(start_us - _OVERLAP_US, 0)
        if first > room // 2:
            lead_in_us = max(lead_in_us, min(int(time_us[first - room // 2]) + 1, start_us))
        beyond = np.searchsorted(time_us, lead_in_us) + room
        end_us = min(duration_us, lead_in_us + _LONGEST_PIECE_US, *time_us[beyond : beyond + 1])
        if end_us <= start_us:
            raise InputError(
                f"over {room // 2 // CHIPS} input spikes at once overfill the generator"
            )
        yield lead_in_us, start_us, int(end_us)
        start_us = int(end_us)
