"""One table of signals, a sample in each row, with columns that say which trial it is of."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from datamodules.clock import bookkeeping_columns, rate_from_times, warn_of_gaps
from datamodules.tables import Table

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
        other = {*self.columns.values(), *self.clocks}
        for column in sorted(table.remarks() - other):
            name = (table.names or [])[column]
            log.warning("column %d ('%s') holds no number, and is left out", column + 1, name)
            other.add(column)
        self.channels = [c for c in range(table.values.shape[1]) if c not in other]
        if not self.channels:
            raise InputError("no column is left for the signals")

    def numbers(self, name: str) -> np.ndarray:
        return self.table.numbers([self.columns[name]])[:, 0]

    def labels(self, name: str) -> np.ndarray:
        return np.array(self.table.labels(self.columns[name]))

    def once_a_trial(self, name: str, values: np.ndarray, trials: list[np.ndarray]) -> np.ndarray:
        for rows in trials:
            if len(changed := rows[values[rows] != values[rows[0]]]):
                raise InputError(
                    f"line {self.table.lines[changed[0]]}: {name} changes within a trial, from "
                    f"'{values[rows[0]]}' to '{values[changed[0]]}'; a column 'trial' tells "
                    "trials apart"
                )
        return values[[rows[0] for rows in trials]]

    def arrays(self, trials: list[np.ndarray], given_hz: float | None) -> dict[str, Any]:
        """All that the families share. `trials` lists each trial's rows.

        `given_hz` is the user's rate, with which a clock that names no unit is compared.
        """
        table, signals = self.table, self.table.numbers(self.channels)
        self._warn_of_clocks(signals, trials)
        stated = "rate_hz" in self.columns
        rate_hz = self.numbers("rate_hz") if stated else rate_from_times(table, trials)
        if stated or rate_hz is None:
            warn_of_gaps(table, self.clocks, trials, given_hz)
        arrays = {
            "signals": [signals[rows] for rows in trials],
            "lengths": [len(rows) for rows in trials],
            "rate_hz": rate_hz,
            "channel_names": table.names and [table.names[column] for column in self.channels],
        }
        if "split" in self.columns:
            arrays["split"] = self.once_a_trial(
                "split", np.char.lower(self.labels("split")), trials
            )
        return arrays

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
