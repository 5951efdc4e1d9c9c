"""A real DYNAP-SE board, through the API of samna 0.17. It has not been tried on silicon.

The driver:

- packs trials into stimuli, reuses a loaded one, splits one that overfills the generator, bridges
  gaps with an unheard tag, and stops a stimulus before the firmware repeats it;
- aligns time on a marker neuron, if the driven chip has a spare core;
- keeps the biases in the configuration, and writes only what changed;
- silences and closes the board on any error, and when a core exceeds 25,600 spikes a second.
  Overload shuts a core down, and that limit is a guess.
"""

import copy
import dataclasses
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Self

import numpy as np

from _somatozoo.errors import InputError
from zoo.dynapse.biases import NAMES, Biases
from zoo.dynapse.board_configuration import BoardConfiguration
from zoo.dynapse.chip import Events, check_stimuli
from zoo.dynapse.devices import open_board
from zoo.dynapse.hardware import (
    AMPA,
    CAM_ENTRIES,
    CORES,
    CORES_PER_CHIP,
    MOST_CORE_SPIKES_PER_S,
    NEURONS,
    NEURONS_PER_CORE,
    RESERVED_TAG,
    TAGS,
    describe_core,
    split_address,
)
from zoo.dynapse.netlist import Label, Netlist
from zoo.dynapse.stimuli import ISI_BASE, LONGEST_ISI, READOUT_US, TICK_US, Stimulus, pack
from zoo.dynapse.validation import validate

_WATCH_EVERY_US = 100_000
_LONGEST_LAG_US = 200_000
_EVERY_CORE = 0b1111
# From the public sets: the recorded soma, and a brief synapse that one event should fire it with.
_MARKER_CODES = {
    "IF_TAU1_N": (4, 80),
    "IF_THR_N": (5, 80),
    "IF_RFR_N": (5, 115),
    "NPDPIE_TAU_F_P": (5, 37),
    "NPDPIE_THR_F_P": (4, 80),
    "PS_WEIGHT_EXC_F_N": (7, 80),
}

log = logging.getLogger(__name__)


class Board:
    """A board with the two calls of a chip.

    Any error silences and closes the device, and so does leaving a `with`.

    Args:
        api: the `samna` module.
        device: without a `serial_number`, which of the free DYNAP-SE boards to open.
    """

    def __init__(
        self,
        api: Any,
        device: int = 0,
        sleep: Callable[[float], None] = time.sleep,
        *,
        serial_number: str | None = None,
    ) -> None:
        self._api, self._sleep = api, sleep
        # Reading spikes takes time too, unless the time is a simulated one.
        self._clock_s = time.monotonic if sleep is time.sleep else lambda: 0.0
        self._netlist: Netlist | None = None
        self._selected, self._loaded = list[int](), np.zeros((0, 4), np.int64)
        self._lag_us, self._warned_of_marker = 0, False
        self._closing, self._is_open = ExitStack(), True
        self._model, self.serial_number = open_board(api, device, serial_number)
        self._closing.callback(api.device.close_device, self._model)
        with self._guard():
            self._held = BoardConfiguration(api.dynapse1, self._model)
            self._closing.callback(self._silence)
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

    def _silence(self) -> None:
        if self._netlist is not None:
            with suppress(RuntimeError):  # a broken link, which has been reported already
                self._held.write_biases(Biases().codes)

    def configure(self, netlist: Netlist) -> None:
        """Write what differs from the netlist before."""
        with self._guard():
            validate(netlist)
            self._netlist = netlist
            self._dummy, self._marker, marked = _with_marker(netlist)
            self._held.write(marked)
            if (addresses := sorted(marked.addresses.tolist())) != self._selected:
                self._selection.set_neurons(list(map(split_address, addresses)))
                self._selected = addresses

    def play(self, trials: Sequence[Events]) -> list[Events]:
        """Play the trials, with the netlist's settling time before each, and return the spikes."""
        with self._guard():
            netlist = check_stimuli(trials, self._netlist)
            row_of = np.full(NEURONS, -1)
            row_of[netlist.addresses] = np.arange(len(netlist.addresses))
            heard = [[np.zeros((0, 2), np.int64)] for _ in trials]
            for stimulus in pack(netlist, trials):
                time_us, address = self._record(stimulus, netlist.settling_us).T
                for piece in stimulus.pieces:
                    own = np.stack([time_us - piece.shift_us, row_of[address]], 1)
                    within = (own[:, 0] >= piece.start_us) & (own[:, 0] < piece.end_us)
                    heard[piece.trial].append(own[within & (own[:, 1] >= 0)])
            spikes = map(np.concatenate, heard)
            return [
                Events(s[:, 0], s[:, 1], t.duration_us) for s, t in zip(spikes, trials, strict=True)
            ]

    def _record(self, stimulus: Stimulus, settling_us: int) -> np.ndarray:
        """Play one stimulus, and return [spike, (time in µs, address)] in the order of time."""
        self._load(stimulus)
        self._sink.get_events()  # the chip never pauses, so this is stale
        before = self._listen(settling_us)
        self._model.get_dynapse1_api().reset_timestamp()
        self._sink.get_events()
        self._generator.start()
        spikes = self._listen(stimulus.duration_us + READOUT_US)
        self._measure_lag(before, spikes)
        if self._lag_us > READOUT_US // 2:  # or the stimulus's end might be cut off
            spikes = np.concatenate([spikes, self._listen(self._lag_us)])
        self._generator.stop()
        return spikes[np.argsort(spikes[:, 0], kind="stable")] - (self._lag_us, 0)

    def _measure_lag(self, before: np.ndarray, spikes: np.ndarray) -> None:
        """From the timestamps' reset to the stimulus's start. Without a marker, the last holds."""
        if self._marker is None:
            return
        address = self._marker[0]
        marked_us = spikes[(spikes[:, 1] == address) & (spikes[:, 0] < _LONGEST_LAG_US), 0]
        if len(marked_us) and address not in before[:, 1]:
            self._lag_us = int(marked_us.min())
        elif not self._warned_of_marker:
            self._warned_of_marker = True
            log.warning(
                "the marker neuron in %s did not mark a stimulus's start, so spike times may be "
                "late by the delay of the USB link",
                describe_core(address // NEURONS_PER_CORE),
            )

    def _load(self, stimulus: Stimulus) -> None:
        """Upload the stimulus, unless the generator holds it already."""
        ticks = stimulus.time_us // TICK_US
        # The first event's interval is lost, so it must not be a spike's.
        first = [(0, *self._dummy), *([(0, *self._marker[1:])] if self._marker else [])]
        # The firmware plays a stimulus twice. This silence gives time to stop it before then.
        last = stimulus.duration_us // TICK_US - ticks.max(initial=0) + LONGEST_ISI, *self._dummy
        rows = np.vstack(
            [first, np.column_stack([np.diff(ticks, prepend=0), stimulus.fields]), last]
        )
        if np.array_equal(rows, self._loaded):
            return
        events = []
        for isi, *fields in rows.tolist():
            bridges = max(isi - 1, 0) // LONGEST_ISI
            events += [self._event(LONGEST_ISI, *self._dummy) for _ in range(bridges)]
            events.append(self._event(isi - bridges * LONGEST_ISI, *fields))
        self._generator.set_variable_isi_mode(True)
        self._generator.preload_stimulus(events)
        self._generator.set_isi_multiplier(ISI_BASE)
        self._generator.set_repeat_mode(False)
        self._loaded = rows

    def _event(self, isi: int, *fields: int) -> Any:
        event = self._api.dynapse1.FpgaSpikeEvent()
        event.isi, event.neuron_id, event.target_chip, event.core_mask = isi, *fields
        return event

    def _listen(self, duration_us: int) -> np.ndarray:
        """Return [spike, (timestamp, address)] after this time; raise if a core is overloaded."""
        heard, began_s, waited_us = [np.zeros((0, 2), np.int64)], self._clock_s(), 0
        while waited_us < duration_us:
            step_us, before_us = min(_WATCH_EVERY_US, duration_us - waited_us), waited_us
            self._sleep(step_us / 1e6)
            events = self._sink.get_events()
            waited_us = max(waited_us + step_us, round(1e6 * (self._clock_s() - began_s)))
            spikes = [
                (e.timestamp, TAGS * e.chip_id + NEURONS_PER_CORE * e.core_id + e.neuron_id)
                for e in events
                if isinstance(e, self._api.dynapse1.Spike)
            ]
            heard.append(np.array(spikes, np.int64).reshape(-1, 2))
            counts = np.bincount(heard[-1][:, 1] // NEURONS_PER_CORE, minlength=CORES)
            per_s = counts * 1e6 / max(waited_us - before_us, _WATCH_EVERY_US)
            if per_s.max() > MOST_CORE_SPIKES_PER_S:
                raise InputError(
                    f"{describe_core(int(per_s.argmax()))} is saturated: it sent {per_s.max():.0f} "
                    f"spikes a second, and over {MOST_CORE_SPIKES_PER_S} might shut it down. The "
                    "board was silenced. Calibrate it, or deploy with a larger --deploy.slowdown"
                )
        return np.concatenate(heard)


def _with_marker(netlist: Netlist) -> tuple[tuple[int, ...], tuple[int, ...] | None, Netlist]:
    """Add a neuron that marks each stimulus's start, if the driven chip has a core to spare.

    Returns a dummy event's (tag, chip, core mask); the marker's address and then its event's
    fields, or None; and the netlist that the board is to hold.
    """
    chip = int(netlist.core_masks[: len(netlist.inputs)].any(0).argmax())
    own = CORES_PER_CHIP * chip + np.arange(CORES_PER_CHIP)
    heard = netlist.listeners()[own].any(0) | (np.arange(TAGS) == RESERVED_TAG)
    tags, spare = np.flatnonzero(~heard)[::-1].tolist(), np.setdiff1d(own, netlist.cores).tolist()
    if not tags:  # an event for no core at all is the last resort, which no source shows
        return (RESERVED_TAG, chip, 0), None, netlist
    if len(tags) < 2 or not spare:
        return (tags[0], chip, _EVERY_CORE), None, netlist
    core, biases = spare[-1], copy.deepcopy(netlist.biases)
    biases.codes[core] = Biases().codes[core]
    biases.codes[core, list(map(NAMES.index, _MARKER_CODES))] = list(_MARKER_CODES.values())
    address = NEURONS_PER_CORE * core + 1
    marked = dataclasses.replace(
        netlist,
        neurons=[*netlist.neurons, Label("marker", 0)],
        addresses=np.append(netlist.addresses, address),
        cam_tags=np.vstack([netlist.cam_tags, np.full(CAM_ENTRIES, tags[1])]),
        cam_types=np.vstack([netlist.cam_types, np.full(CAM_ENTRIES, AMPA)]),
        reaches=np.vstack([netlist.reaches, np.zeros(CORES, bool)]),
        biases=biases,
    )
    return (
        (tags[0], chip, _EVERY_CORE),
        (address, tags[1], chip, 1 << core % CORES_PER_CHIP),
        marked,
    )
