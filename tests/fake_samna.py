"""A strict stand-in for the part of samna 0.17 that the board uses, with its known traps.

The emulator runs behind it, wired from the configuration's fields alone. Time passes only in
`sleep`. Unknown fields, values out of range and calls out of order raise.
"""

import enum
from collections import Counter
from types import MappingProxyType, SimpleNamespace

import numpy as np

from zoo.dynapse import Events
from zoo.dynapse.biases import NAMES, Biases
from zoo.dynapse.hardware import UNUSED
from zoo.dynapse.netlist import Label, Netlist

SynType = enum.IntEnum("SynType", {"GABA_B": 0, "GABA_A": 1, "NMDA": 2, "AMPA": 3})


def struct(**limits):
    """A class that is constructed empty, and whose fields are integers below these limits."""

    def assign(self, name, value):
        assert isinstance(value, int) and 0 <= value < limits[name], (name, value)
        assert name != "syn_type" or isinstance(value, SynType)
        self.__dict__[name] = value

    return type("Struct", (), {"__setattr__": assign, **dict.fromkeys(limits, 0)})


Synapse = struct(listen_core_id=4, listen_neuron_id=256, syn_type=4)
Destination = struct(
    target_chip_id=4, in_use=2, virtual_core_id=4, core_mask=16, sx=2, sy=2, dx=4, dy=4
)
FpgaSpikeEvent = struct(core_mask=16, neuron_id=1024, target_chip=4, isi=65535)
Spike = struct(chip_id=4, core_id=4, neuron_id=256, timestamp=2**31)
TimestampWrapEvent = struct(timestamp=2**31)


class Neurons(dict):
    """Made when first touched, to keep the tests quick."""

    def __missing__(self, number):
        assert 0 <= number < 256
        self[number] = SimpleNamespace(
            synapses=[Synapse() for _ in range(64)], destinations=[Destination() for _ in range(4)]
        )
        return self[number]


Parameter = struct(coarse_value=8, fine_value=256)


def configuration():
    """It brings biases of its own, here those of a silent chip."""

    def core():
        parameters = {name: Parameter() for name in NAMES}
        for each, codes in zip(parameters.values(), Biases().codes[0].tolist(), strict=True):
            each.coarse_value, each.fine_value = codes
        group = SimpleNamespace(param_map=MappingProxyType(parameters))
        return SimpleNamespace(neurons=Neurons(), parameter_group=group)

    return SimpleNamespace(
        chips=[SimpleNamespace(cores=[core() for _ in range(4)]) for _ in range(4)]
    )


def device(serial_number, kind="Dynapse1DevKit"):
    return SimpleNamespace(serial_number=serial_number, device_type_name=kind)


class FakeSamna:
    """Stands for the module.

    `fail_on` names a call at which the USB link breaks. A stimulus begins `lag_us` after its
    `start`. Whichever board is asked for, the first free one is opened.
    """

    __version__ = "0.17.4"

    def __init__(self, emulator, devices=None, lag_us=0):
        self.emulator, self.fail_on, self.stimuli, self.lag_us = emulator, None, [], lag_us
        self.devices = [device("00000033")] if devices is None else devices
        self.opened, self.calls, self.biases = {}, Counter(), Biases()
        self.configuration_brings_biases = True
        self.playing = self.recording = False
        self.clock_us = self._zero_us = 7_000_000
        self._cells, self._silenced, self._selected = {}, set(), set()
        self._buffer, self._prepared, self._source, self._quiet_us = [], [], object(), 0
        self._coming = []
        self.dynapse1 = SimpleNamespace(
            Dynapse1Configuration=configuration,
            Dynapse1Parameter=lambda name, coarse, fine: (NAMES.index(name), coarse, fine),
            Dynapse1SynType=SynType,
            FpgaSpikeEvent=FpgaSpikeEvent,
            Spike=Spike,
        )
        self.device = SimpleNamespace(
            get_unopened_devices=self._free, open_device=self._open, close_device=self._close
        )
        self.graph = SimpleNamespace(
            EventFilterGraph=lambda: self._object(
                sequential=self._sequential,
                start=lambda: setattr(self, "recording", True),
                stop=lambda: setattr(self, "recording", False),
            )
        )
        self.BasicSinkNode_dynapse1_dynapse1_event = lambda: self._object(get_events=self._drain)

    @property
    def is_open(self):
        return bool(self.opened)

    def sleep(self, seconds):
        self.clock_us += round(1e6 * seconds)
        while self._coming and self._coming[-1][0] < self.clock_us:
            self._hear(*self._coming.pop())
        if not self.playing:  # the chip never pauses
            self._hear(self.clock_us, self._restless)

    @property
    def _restless(self):
        """A neuron that fires between stimuli: any but a marker, whose entries are all alike."""
        return min(
            (a for a in self._selected if a in self._cells and len(set(self._cells[a][0])) > 1),
            default=None,
        )

    def _free(self):
        return [each for each in self.devices if each.serial_number not in self.opened]

    def _object(self, **methods):
        def checked(name, method):
            def call(*arguments):
                assert self.is_open, f"{name} on a closed device"
                self.calls[name] += 1
                if name == self.fail_on:
                    raise RuntimeError("the link broke")
                return method(*arguments)

            return call

        return SimpleNamespace(**{name: checked(name, each) for name, each in methods.items()})

    def _open(self, info):
        assert info in self._free() and info.device_type_name == "Dynapse1DevKit"
        first = next(each for each in self._free() if each.device_type_name == "Dynapse1DevKit")

        def step(name):
            return lambda value: self._prepared.append((name, value))

        generator = self._object(
            set_variable_isi_mode=step("variable"),
            preload_stimulus=step("events"),
            set_isi_multiplier=step("base"),
            set_repeat_mode=step("repeat"),
            start=self._start,
            stop=self._stop,
        )
        interface = self._object(
            set_tau_2=lambda chip, neuron: self._silenced.add(1024 * chip + neuron),
            reset_tau_1=lambda chip, core: self._silenced.difference_update(
                range(1024 * chip + 256 * core, 1024 * chip + 256 * core + 256)
            ),
            reset_timestamp=lambda: setattr(self, "_zero_us", self.clock_us),
        )
        self.opened[first.serial_number] = self._object(
            apply_configuration=self._apply,
            update_single_parameter=self._set_bias,
            get_dynapse1_api=lambda: interface,
            get_fpga_spike_gen=lambda: generator,
            get_source_node=lambda: self._source,
        )
        return self.opened[first.serial_number]

    def _close(self, model):
        (serial_number,) = (key for key, each in self.opened.items() if each is model)
        del self.opened[serial_number]

    def _sequential(self, nodes):
        assert nodes[:2] == [self._source, "Dynapse1NeuronSelect"]

        def select(neurons):
            self._selected = {1024 * chip + 256 * core + number for chip, core, number in neurons}

        return [nodes[0], self._object(set_neurons=select), nodes[2]]

    def _apply(self, config):
        cores = [core for chip in config.chips for core in chip.cores]
        if self.configuration_brings_biases:
            maps = [core.parameter_group.param_map for core in cores]
            self.biases.codes[:] = [
                [(m[n].coarse_value, m[n].fine_value) for n in NAMES] for m in maps
            ]
        self._cells = {
            256 * core + number: self._wiring(256 * core + number, cell)
            for core, each in enumerate(cores)
            for number, cell in each.neurons.items()
        }

    def _wiring(self, address, cell):
        """Its CAM entries as (tag, type), and the [chip, core] that it reaches."""
        chip, (host, *others), reaches = address // 1024, cell.destinations, np.zeros((4, 4), bool)
        assert not vars(host), "entry 0 reports to the host"
        for to in (each for each in others if each.in_use):
            x = chip % 2 + (-to.dx if to.sx else to.dx)
            y = chip // 2 + (to.dy if to.sy else -to.dy)
            assert x in (0, 1) and x + 2 * y == to.target_chip_id
            assert to.virtual_core_id == address // 256 % 4
            reaches[x + 2 * y] |= (to.core_mask >> np.arange(4) & 1).astype(bool)
        cams = [(256 * s.listen_core_id + s.listen_neuron_id, s.syn_type) for s in cell.synapses]
        return [(tag or UNUSED, kind) for tag, kind in cams], reaches

    def _set_bias(self, parameter, chip, core):
        column, coarse, fine = parameter
        assert 0 <= chip < 4 and 0 <= core < 4 and 0 <= coarse < 8 and 0 <= fine < 256
        self.biases.codes[4 * chip + core, column] = coarse, fine

    def _start(self):
        if self._prepared:
            assert [name for name, _ in self._prepared] == ["variable", "events", "base", "repeat"]
            variable, events, self._base, repeat = (value for _, value in self._prepared)
            assert variable and not repeat and 0 < len(events) < 32767
            self.stimuli.append(events)
        events, start_us = self.stimuli[-1], self.clock_us + self.lag_us
        assert not self.playing and all(event.core_mask for event in events)
        assert self.clock_us - self._quiet_us >= 80_000, "the last trial has not died away"
        # The first interval is lost, and after the last the firmware plays it all again.
        time_us = np.cumsum([0] + [event.isi for event in events[1:]]) * self._base // 90
        self._prepared, self.playing, self._repeats_us = [], True, start_us + time_us[-1]
        targets = [(event.neuron_id, event.target_chip, event.core_mask) for event in events]
        generators = sorted(set(targets))
        unit, netlist = np.array(list(map(generators.index, targets))), self._netlist(generators)
        self.emulator.configure(netlist)
        (heard,) = self.emulator.play([Events(time_us, unit, int(time_us[-1]) + 1)])
        spikes = (start_us + heard.time_us).tolist(), netlist.addresses[heard.unit].tolist()
        self._coming = list(zip(*spikes, strict=True))[::-1]
        self._buffer.append(TimestampWrapEvent())

    def _stop(self):
        if self.playing:
            assert self.clock_us < self._repeats_us, "the stimulus began to play again"
            self.playing, self._quiet_us, self._coming = False, self.clock_us, []

    def _netlist(self, generators):
        """Of the neurons that are recorded or wired. The others have no way to matter."""
        wired = {address for address, (_, reaches) in self._cells.items() if reaches.any()}
        addresses = sorted((self._selected | wired) - self._silenced)
        cells = [
            self._cells.get(a, ([(UNUSED, 0)] * 64, np.zeros((4, 4), bool))) for a in addresses
        ]
        reaches = np.zeros((len(generators), 4, 4), bool)
        for row, (_, chip, mask) in enumerate(generators):
            reaches[row, chip] = mask >> np.arange(4) & 1
        cams = np.array([entries for entries, _ in cells])
        return Netlist(
            [Label("generators", row) for row in range(len(generators))],
            np.array([tag for tag, _, _ in generators]),
            [Label("neurons", address) for address in addresses],
            np.array(addresses),
            cams[..., 0],
            cams[..., 1],
            np.concatenate([reaches, [own for _, own in cells]]).reshape(-1, 16),
            self.biases,
            "measured",
        )

    def _hear(self, time_us, address):
        if self.recording and address in self._selected:
            spike = Spike()
            spike.chip_id, spike.core_id = address // 1024, address // 256 % 4
            spike.neuron_id, spike.timestamp = address % 256, (time_us - self._zero_us) % 2**31
            # Stale spikes from before a reset would land inside the next trial.
            spike.timestamp = spike.timestamp if self.playing else 1000
            self._buffer.append(spike)

    def _drain(self):
        events, self._buffer = self._buffer, []
        return events
