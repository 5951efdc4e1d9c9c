"""Count the time that a chip has played, and that a board would have needed for it."""

from collections.abc import Sequence

import numpy as np

from zoo.dynapse.chip import Chip, Events, check_stimuli
from zoo.dynapse.netlist import Netlist
from zoo.dynapse.stimuli import board_time_us

PURPOSES = ("calibration", "tuning", "testing")
Spent = dict[str, list[int]]  # for each purpose, the µs of stimuli and the µs of a board


class Metered:
    """A chip that adds what it plays to the account of its current `purpose`."""

    def __init__(self, chip: Chip, spent_us: Spent | None = None) -> None:
        self._chip, self.purpose = chip, PURPOSES[0]
        self.serial_number = getattr(chip, "serial_number", "")
        self.spent_us = spent_us or {purpose: [0, 0] for purpose in PURPOSES}
        self._netlist: Netlist | None = None

    @property
    def stimulus_seconds(self) -> dict[str, float]:
        return self._seconds(0)

    @property
    def board_seconds(self) -> dict[str, float]:
        return self._seconds(1)

    def configure(self, netlist: Netlist) -> None:
        self._netlist = netlist
        self._chip.configure(netlist)

    def play(self, trials: Sequence[Events]) -> list[Events]:
        stimuli_us, board_us = self.spent_us[self.purpose]
        self.spent_us[self.purpose] = [
            stimuli_us + sum(trial.duration_us for trial in trials),
            board_us + board_time_us(check_stimuli(trials, self._netlist), trials),
        ]
        return self._chip.play(trials)

    def _seconds(self, column: int) -> dict[str, float]:
        each_us = {purpose: spent[column] for purpose, spent in self.spent_us.items()}
        return {key: us / 1e6 for key, us in (each_us | {"total": sum(each_us.values())}).items()}


class SilentChip:
    """Never fires. A rehearsal on it shows how long the real thing will take."""

    def configure(self, netlist: Netlist) -> None:
        pass

    def play(self, trials: Sequence[Events]) -> list[Events]:
        nothing = np.zeros(0, np.int64)
        return [Events(nothing, nothing, trial.duration_us) for trial in trials]
