"""How trials are packed into the spike generator's memory, and how long a board takes over them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from _somatozoo.errors import InputError
from zoo.dynapse.chip import Events
from zoo.dynapse.hardware import CHIPS
from zoo.dynapse.netlist import Netlist

ISI_BASE, TICK_US = 900, 10
MOST_EVENTS, LONGEST_ISI = 32766, 65534  # in one stimulus; the smallest limits that sources give
READOUT_US = 20_000  # for the last events to cross the USB link

_LONGEST_US = 600_000_000  # of one stimulus, since timestamps wrap after 2³¹ µs
_ROOM = MOST_EVENTS - _LONGEST_US // (TICK_US * LONGEST_ISI) - 8  # less the dummies and the marker
_OVERLAP_US = 300_000  # played again before each further piece of a long trial


class Piece(NamedTuple):
    """A trial, or a part of one. Its times are counted from the trial's start."""

    trial: int
    lead_in_us: int  # it is played from here, ...
    start_us: int  # ... and recorded from here
    end_us: int
    shift_us: int  # from a time in the trial to that in the stimulus


class Stimulus(NamedTuple):
    """What the generator is loaded with at one time."""

    pieces: list[Piece]
    time_us: np.ndarray  # [event]
    fields: np.ndarray  # [event, (tag, chip, core mask)]

    @property
    def duration_us(self) -> int:
        return self.pieces[-1].end_us + self.pieces[-1].shift_us


def pack(netlist: Netlist, trials: Sequence[Events]) -> Iterator[Stimulus]:
    """Yield stimuli of as many trials as fit, with the netlist's settling time between them."""
    all_masks, parts = netlist.core_masks, list[tuple[Piece, np.ndarray, np.ndarray]]()
    events = at_us = 0

    def joined() -> Stimulus:
        pieces, times_us, fields = zip(*parts, strict=True)
        return Stimulus(list(pieces), np.concatenate(times_us), np.concatenate(fields))

    for number, trial in enumerate(trials):
        # An event names one chip, so a generator that reaches two sends two.
        masks = all_masks[trial.unit]
        spike, chip = np.nonzero(masks)
        time_us = trial.time_us[spike]
        fields = np.stack([netlist.input_tags[trial.unit[spike]], chip, masks[spike, chip]], 1)
        for lead_in_us, start_us, end_us in _cut(time_us, trial.duration_us):
            first, last = np.searchsorted(time_us, [lead_in_us, end_us])
            if events + last - first > _ROOM or at_us + end_us - lead_in_us > _LONGEST_US:
                yield joined()
                parts, events, at_us = [], 0, 0
            piece = Piece(number, lead_in_us, start_us, end_us, at_us - lead_in_us)
            parts.append((piece, time_us[first:last] + piece.shift_us, fields[first:last]))
            events, at_us = events + last - first, end_us + piece.shift_us + netlist.settling_us
    if parts:
        yield joined()


def board_time_us(netlist: Netlist, trials: Sequence[Events]) -> int:
    """Return how long the driver waits for these trials. What USB transfers take is unknown."""
    extra_us = netlist.settling_us + READOUT_US
    return sum(stimulus.duration_us + extra_us for stimulus in pack(netlist, trials))


def _cut(time_us: np.ndarray, duration_us: int) -> Iterator[tuple[int, int, int]]:
    """Cut a trial to the generator's memory: each piece's (lead-in, start, end) in µs."""
    start_us = 0
    while start_us < duration_us:
        first = int(np.searchsorted(time_us, start_us))
        lead_in_us = max(start_us - _OVERLAP_US, 0)
        if first > _ROOM // 2:
            lead_in_us = max(lead_in_us, min(int(time_us[first - _ROOM // 2]) + 1, start_us))
        beyond = np.searchsorted(time_us, lead_in_us) + _ROOM
        end_us = min(duration_us, lead_in_us + _LONGEST_US, *time_us[beyond : beyond + 1])
        if end_us <= start_us:
            raise InputError(
                f"over {_ROOM // 2 // CHIPS} input spikes at once overfill the generator"
            )
        yield lead_in_us, start_us, int(end_us)
        start_us = int(end_us)
