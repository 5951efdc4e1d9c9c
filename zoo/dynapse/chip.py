"""All that anything knows of a chip: two calls."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from _somatozoo.errors import InputError
from zoo.dynapse.netlist import Netlist


class Events(NamedTuple):
    """One trial's spikes, sorted by time."""

    time_us: np.ndarray  # from the trial's start
    unit: np.ndarray  # a row of the netlist's `inputs` going in, and of its `neurons` coming out
    duration_us: int


class Chip(Protocol):
    def configure(self, netlist: Netlist) -> None: ...

    def play(self, trials: Sequence[Events]) -> list[Events]:
        """Each trial starts from rest."""


def check_stimuli(trials: Sequence[Events], netlist: Netlist | None) -> Netlist:
    if netlist is None:
        raise InputError("configure the chip with a netlist before playing events")
    for time_us, unit, duration_us in trials:
        if len(time_us) != len(unit) or (np.diff(time_us) < 0).any() or duration_us < 0:
            raise InputError("input events must be sorted by time, with a generator for each")
        if len(unit) and not (time_us[0] >= 0 and time_us[-1] < duration_us):
            raise InputError(f"input events must lie within their trial of {duration_us} µs")
        if len(unit) and not 0 <= unit.min() <= unit.max() < len(netlist.inputs):
            raise InputError(f"this netlist has {len(netlist.inputs)} spike generators")
    return netlist
