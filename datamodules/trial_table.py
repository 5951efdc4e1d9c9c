"""One table of signals, a sample in each row, with columns that say which trial it is of.

- Channels alone are one recording, for `predict`.
- With `x_mm` and `y_mm`, a row is a snapshot. If the signals come and go at each place, the rows
  are presses over time.
- With `trial`, a row is a sample of that trial, whose place is the median of its rows.
- With `label` and no `trial`, each stretch with one label is a trial.
- A time, `sensor` and `value` give a channel for each sensor.

`force_n`, `split`, `group`, `rate_hz` and any name that begins with `target` are read as those
arrays. Clocks and counters are set aside, text and empty columns are left out with a warning, and
every other column is a channel. Labels stay as written.
"""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from datamodules.clock import bookkeeping_columns
from datamodules.repair import MOST_MISSING, filled
from datamodules.tables import Table
from datamodules.timing import read_timing
from datamodules.trial_arrays import Origin

log = logging.getLogger(__name__)

_SHARED_NAMES = {"split": ("split",), "rate_hz": ("rate_hz",)}


class TrialTable:
    """`spellings` are a family's own columns. All others but clocks and remarks are channels."""

    def __init__(
        self, table: Table, spellings: Mapping[str, Sequence[str]], channels: int | None
    ) -> None:
        """`channels`, if known, helps to spot an unnamed time or index column."""
        found = {name: table.find(*each) for name, each in {**spellings, **_SHARED_NAMES}.items()}
        self.table = table
        self.columns = {name: column for name, column in found.items() if column is not None}
        self.clocks = bookkeeping_columns(table, None if self.columns else channels)
        self.repairs: list[str] = []
        self._samples: list[np.ndarray] = []
        other = {*self.columns.values(), *self.clocks}
        for column in sorted(table.remarks() - other):
            name = (table.names or [])[column]
            log.warning("column %d ('%s') holds no number, and is left out", column + 1, name)
            other.add(column)
        # A logger writes a column for an input that is not wired.
        empty = set(np.flatnonzero(np.isnan(table.values).all(0)).tolist()) - other
        if table.names and len(other | empty) < len(table.names) and len(table.values) > 1:
            for column in sorted(empty - {column for _, column in table.text}):
                if name := table.names[column]:
                    self.repairs.append(f"column {column + 1} ('{name}') is empty, and is left out")
                    other.add(column)
        self.channels = [c for c in range(table.values.shape[1]) if c not in other]
        if not self.channels:
            raise InputError("no column is left for the signals")

    def numbers(self, name: str) -> np.ndarray:
        return self.table.whole_rows().numbers([self.columns[name]])[:, 0]

    def measured(self, name: str) -> np.ndarray:
        """Return a column that changes smoothly from row to row, with a few holes filled in."""
        values = self.table.values[:, self.columns[name]]
        holes = np.flatnonzero(~np.isfinite(values))
        if not 0 < len(holes) <= MOST_MISSING * len(values):
            return self.numbers(name)
        self.repairs.append(
            f"{self.table.fault(holes[0], self.columns[name])}, and is replaced by a line between "
            "its neighbours" + f" ({len(holes)} rows have such values)" * (len(holes) > 1)
        )
        return filled(values)

    def labels(self, name: str, may_be_empty: bool = False) -> np.ndarray:
        return np.array(self.table.labels(self.columns[name], may_be_empty))

    def once_a_trial(self, name: str, values: np.ndarray, trials: list[np.ndarray]) -> np.ndarray:
        for rows in trials:
            if len(changed := rows[values[rows] != values[rows[0]]]):
                raise self.change(name, values, rows[0], changed[0])
        return values[[rows[0] for rows in trials]]

    def change(self, name: str, values: np.ndarray, before: int, row: int) -> InputError:
        return InputError(
            f"{self.table.place(row)}: {name} changes within a trial, from '{values[before]}' to "
            f"'{values[row]}'; a column 'trial' tells trials apart"
        )

    def arrays(self, trials: list[np.ndarray], given_hz: float | None) -> dict[str, Any]:
        """All that the families share. `trials` lists each trial's rows.

        `given_hz` is the user's rate, with which a clock that names no unit is compared.
        """
        table, signals = self.table, self.table.values[:, self.channels]
        if not np.isfinite(signals).any(0).all():
            table.whole_rows().numbers(self.channels)  # names the cell
        self._warn_of_clocks(signals, trials)
        stated = np.unique(self.numbers("rate_hz")) if "rate_hz" in self.columns else [None]
        if len(stated) > 1:
            raise InputError("'rate_hz' must be a single number")
        timing = read_timing(table, self.clocks, trials, given_hz, stated[0])
        self._samples = samples = timing.samples
        self.repairs += timing.repairs
        as_written = all(map(np.array_equal, samples, trials))

        def fault(trial: int, sample: int, channel: int) -> str:
            row = samples[trial][sample]
            return table.fault(row, self.channels[channel]) if row >= 0 else ""

        layout: dict[str, Any] = {
            "format": table.format,
            "units": table.units and [table.units[column] for column in self.channels],
            "numbered": "trial" in self.columns,
        }
        if timing.times_s is not None and len(trials) == 1:
            layout["times_s"] = self.over_time(timing.times_s)[0]
        arrays = {
            "signals": [np.where(own[:, None] < 0, np.nan, signals[own]) for own in samples],
            "lengths": [len(own) for own in samples],
            "rate_hz": stated[0] if timing.rate_hz is None else timing.rate_hz,
            "channel_names": table.names and [table.names[column] for column in self.channels],
            "origin": Origin(
                fault, self.repairs, layout, None if as_written else [signals[r] for r in trials]
            ),
        }
        if "split" in self.columns:
            arrays["split"] = self.once_a_trial(
                "split", np.char.lower(self.labels("split")), trials
            )
        return arrays

    def over_time(self, values: np.ndarray) -> list[np.ndarray]:
        """Return each trial's samples of a [row] column, in step with the signals of `arrays`."""
        return [filled(np.where(own < 0, np.nan, values[own])) for own in self._samples]

    def _warn_of_clocks(self, signals: np.ndarray, trials: list[np.ndarray]) -> None:
        """A channel that rises evenly from row to row is more likely a clock of an unknown name."""
        runs = trials if len(trials[0]) > 1 else [np.concatenate(trials)]
        steps = np.concatenate([np.diff(signals[rows], axis=0) for rows in runs])
        if len(steps) < 10:
            return
        for index in np.flatnonzero((steps.min(0) > 0) & (steps.max(0) < 1.5 * steps.min(0))):
            column = self.channels[index]
            log.warning(
                "column %d%s rises evenly but is read as a channel. If it is a clock or a counter, "
                "name it time_s, time_ms or index",
                column + 1,
                f" ('{self.table.names[column]}')" if self.table.names else "",
            )


def rows_by(keys: Sequence[Any]) -> dict[Any, np.ndarray]:
    """The rows of each key, in the order of the file."""
    rows: dict[Any, list[int]] = {}
    for row, key in enumerate(keys):
        rows.setdefault(key, []).append(row)
    return {key: np.array(own) for key, own in rows.items()}


def runs(changes: np.ndarray) -> list[np.ndarray]:
    """Return the rows between changes. `changes[k]` says whether row k + 1 begins a run."""
    return np.split(np.arange(len(changes) + 1), np.flatnonzero(changes) + 1)
