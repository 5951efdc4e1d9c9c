"""A strict stand-in for the part of samna 0.17 that the board uses, with its known traps.

The emulator runs behind it, wired from the configuration's fields alone. Time passes only in
`sleep`. Unknown fields, values out of range and calls out of order raise.
"""

import enum
from types import SimpleNamespace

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


def configuration():
    def chip():
        return SimpleNamespace(cores=[SimpleNamespace(neurons=Neurons()) for _ in range(4)])

    return SimpleNamespace(chips=[chip() for _ in range(4)])


class FakeSamna:
    """Stands for the module. `fail_on` names a call at which the USB link breaks."""

    def __init__(self, emulator, devices=1):
        self.emulator, self.fail_on, self.stimuli = emulator, None, []
        self.is_open = self.playing = self.recording = False
        self._clock_us = self._zero_us = 7_000_000
        self._cells, self._biases, self._silenced, self._selected = {}, Biases(), set(), set()
        self._buffer, self._prepared, self._source, self._quiet_us = [], [], object(), 0
        self.dynapse1 = SimpleNamespace(
            Dynapse1Configuration=configuration,
            Dynapse1Parameter=lambda name, coarse, fine: (NAMES.index(name), coarse, fine),
            Dynapse1SynType=SynType,
            FpgaSpikeEvent=FpgaSpikeEvent,
            Spike=Spike,
        )
        self.device = SimpleNamespace(
            get_unopened_devices=lambda: [] if self.is_open else ["board"] * devices,
            open_device=self._open,
            close_device=self._close,
        )
        self.graph = SimpleNamespace(
            EventFilterGraph=lambda: self._object(
                sequential=self._sequential,
                start=lambda: setattr(self, "recording", True),
                stop=lambda: setattr(self, "recording", False),
            )
        )
        self.BasicSinkNode_dynapse1_dynapse1_event = lambda: self._object(get_events=self._drain)

    def sleep(self, seconds):
        self._clock_us += round(1e6 * seconds)
        if not self.playing:  # the chip never pauses
            self._hear(self._clock_us, min(self._selected, default=None))

    def _object(self, **methods):
        def checked(name, method):
            def call(*arguments):
                assert self.is_open, f"{name} on a closed device"
                if name == self.fail_on:
                    raise RuntimeError("the link broke")
                return method(*arguments)

            return call

        return SimpleNamespace(**{name: checked(name, each) for name, each in methods.items()})

    def _open(self, info):
        assert info == "board" and not self.is_open
        self.is_open = True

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
            reset_timestamp=lambda: setattr(self, "_zero_us", self._clock_us),
        )
        self._model = self._object(
            apply_configuration=self._apply,
            update_single_parameter=self._set_bias,
            get_dynapse1_api=lambda: interface,
            get_fpga_spike_gen=lambda: generator,
            get_source_node=lambda: self._source,
        )
        return self._model

    def _close(self, model):
        assert model is self._model and self.is_open
        self.is_open = False

    def _sequential(self, nodes):
        assert nodes[:2] == [self._source, "Dynapse1NeuronSelect"]

        def select(neurons):
            self._selected = {1024 * chip + 256 * core + number for chip, core, number in neurons}

        return [nodes[0], self._object(set_neurons=select), nodes[2]]

    def _apply(self, config):
        self._biases = Biases()  # the trap: a configuration brings its own
        self._cells = {
            1024 * chip + 256 * core + number: cell
            for chip in range(4)
            for core in range(4)
            for number, cell in config.chips[chip].cores[core].neurons.items()
        }

    def _set_bias(self, parameter, chip, core):
        column, coarse, fine = parameter
        assert 0 <= chip < 4 and 0 <= core < 4 and 0 <= coarse < 8 and 0 <= fine < 256
        self._biases.codes[4 * chip + core, column] = coarse, fine

    def _start(self):
        assert [name for name, _ in self._prepared] == ["variable", "events", "base", "repeat"]
        variable, events, base, repeat = (value for _, value in self._prepared)
        assert variable and not repeat and 0 < len(events) < 32767 and not self.playing
        assert self._clock_us - self._quiet_us >= 200_000, "the last trial has not died away"
        once = [0] + [event.isi for event in events[1:]]  # the first interval is lost ...
        time_us = np.cumsum(2 * once) * base // 90  # ... and the firmware plays it all twice
        self._stimulus = (
            self._clock_us,
            time_us,
            2 * [(event.neuron_id, event.target_chip, event.core_mask) for event in events],
        )
        self._prepared, self.playing = [], True
        self.stimuli.append(len(events))

    def _stop(self):
        if not self.playing:
            return
        start_us, time_us, targets = self._stimulus
        self.playing, self._quiet_us = False, self._clock_us
        duration_us, generators = self._clock_us - start_us, sorted(set(targets))
        played = time_us < duration_us
        assert not played[len(targets) // 2 :].any(), "the stimulus began to play again"
        unit = np.array([generators.index(target) for target in targets])
        netlist = self._netlist(generators)
        self.emulator.configure(netlist)
        (heard,) = self.emulator.play([Events(time_us[played], unit[played], duration_us)])
        self._buffer.append(TimestampWrapEvent())
        addresses = netlist.addresses[heard.unit].tolist()
        for at_us, address in zip(heard.time_us.tolist(), addresses, strict=True):
            self._hear(start_us + at_us, address)

    def _netlist(self, generators):
        addresses = sorted(self._cells.keys() - self._silenced)
        reaches = np.zeros((len(generators) + len(addresses), 4, 4), bool)
        for row, (_, chip, mask) in enumerate(generators):
            reaches[row, chip] = mask >> np.arange(4) & 1
        for row, address in enumerate(addresses, len(generators)):
            chip, (host, *others) = address // 1024, self._cells[address].destinations
            assert not vars(host), "entry 0 reports to the host"
            for to in (each for each in others if each.in_use):
                x = chip % 2 + (-to.dx if to.sx else to.dx)
                y = chip // 2 + (to.dy if to.sy else -to.dy)
                assert x in (0, 1) and x + 2 * y == to.target_chip_id
                assert to.virtual_core_id == address // 256 % 4
                reaches[row, x + 2 * y] |= (to.core_mask >> np.arange(4) & 1).astype(bool)
        cams = np.array(
            [
                [(256 * s.listen_core_id + s.listen_neuron_id or UNUSED, s.syn_type) for s in cell]
                for cell in (self._cells[address].synapses for address in addresses)
            ]
        )
        return Netlist(
            [Label("generators", row) for row in range(len(generators))],
            np.array([tag for tag, _, _ in generators]),
            [Label("neurons", address) for address in addresses],
            np.array(addresses),
            cams[..., 0],
            cams[..., 1],
            reaches.reshape(-1, 16),
            self._biases,
        )

    def _hear(self, time_us, address):
        if self.recording and address in self._selected:
            spike = Spike()
            spike.chip_id, spike.core_id = address // 1024, address // 256 % 4
            spike.neuron_id, spike.timestamp = address % 256, (time_us - self._zero_us) % 2**31
            # Stale spikes from before a reset would land inside the next trial.
            spike.timestamp = spike.timestamp if self._quiet_us >= time_us else 1000
            self._buffer.append(spike)

    def _drain(self):
        events, self._buffer = self._buffer, []
        return events
