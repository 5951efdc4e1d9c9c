"""Skin data as one table: a recording, snapshots with positions, or trials row by row."""

import logging
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from datamodules.clock import bookkeeping_columns, rate_from_times
from datamodules.skin.presses import pad
from datamodules.tables import Table

log = logging.getLogger(__name__)

_ROWS_OF_A_RECORDING = 12  # at one position; fewer may be repeated snapshots

# Any column that is none of these, nor a time or an index, is a channel.
_NAMES = {
    "x_mm": ("x_mm", "x", "position_x_mm", "positions_mm_x", "positions_mm_0"),
    "y_mm": ("y_mm", "y", "position_y_mm", "positions_mm_y", "positions_mm_1"),
    "trial": ("trial", "press", "trial_id", "press_id", "trial_number", "press_number"),
    "force_n": ("force_n", "force"),
    "split": ("split",),
    "rate_hz": ("rate_hz",),
}


def arrays_from_table(table: Table, channels: int | None) -> dict[str, Any]:
    found = {name: table.find(*spellings) for name, spellings in _NAMES.items()}
    columns = {name: column for name, column in found.items() if column is not None}
    if ("x_mm" in columns) != ("y_mm" in columns):
        raise InputError("positions need both an x_mm and a y_mm column")
    if "x_mm" in columns and table.find("z_mm", "z") is not None:
        raise InputError(
            "there is a z column beside x and y. Positions are 2-D, along the surface: "
            "remove it, after unrolling the skin if it is curved"
        )
    other = {*columns.values(), *bookkeeping_columns(table, channels)}
    other |= _remarks(table, other)
    used = [c for c in range(table.values.shape[1]) if c not in other]
    signals, trials = table.numbers(used), _rows_of_each_trial(table, columns)
    _warn_of_clocks(table, used, signals, trials)
    samples = max(map(len, trials))

    def over_time(values: np.ndarray) -> np.ndarray:
        return np.stack([pad(values[rows], samples) for rows in trials])

    def once_a_trial(name: str, values: np.ndarray) -> np.ndarray:
        for rows in trials:
            changed = rows[values[rows] != values[rows[0]]]
            if len(changed):
                raise InputError(f"line {table.lines[changed[0]]}: {name} changes within a trial")
        return values[[rows[0] for rows in trials]]

    def column(name: str) -> np.ndarray:
        return table.numbers([columns[name]])[:, 0]

    arrays: dict[str, Any] = {
        "signals": over_time(signals),
        "lengths": [len(rows) for rows in trials],
        "rate_hz": column("rate_hz") if "rate_hz" in columns else rate_from_times(table, trials),
    }
    if "x_mm" in columns:
        arrays["positions_mm"] = np.stack([once_a_trial(n, column(n)) for n in ("x_mm", "y_mm")], 1)
    if "force_n" in columns:
        arrays["force_n"] = over_time(column("force_n"))
    if "split" in columns:
        arrays["split"] = once_a_trial("split", np.array(table.labels(columns["split"])))
    return arrays


def _remarks(table: Table, known: set[int]) -> set[int]:
    """Named columns of text with no number in them. They are no channels, and the log says so."""
    names, numberless = table.names or [], np.isnan(table.values).all(0)
    found = {column for _, column in table.text if names and numberless[column]} - known
    for column in sorted(found):
        log.warning("column %d ('%s') holds no number, and is left out", column + 1, names[column])
    return found


def _rows_of_each_trial(table: Table, columns: dict[str, int]) -> list[np.ndarray]:
    rows = np.arange(len(table.values))
    if "trial" in columns:
        by_label: dict[str, list[int]] = {}
        for row, label in enumerate(table.labels(columns["trial"])):
            by_label.setdefault(label, []).append(row)
        return [np.array(own) for own in by_label.values()]
    if "x_mm" not in columns:
        return [rows]
    places_mm = table.numbers([columns["x_mm"], columns["y_mm"]])
    places = 1 + np.diff(places_mm, axis=0).any(1).sum()
    if len(rows) >= _ROWS_OF_A_RECORDING * places:
        raise InputError(
            f"the position stays the same for {len(rows) / places:.0f} rows at a time, so these "
            "look like presses recorded over time. Add a column 'trial' that numbers the presses "
            "(or, if they are snapshots, the rows)"
        )
    return list(rows[:, None])


def _warn_of_clocks(
    table: Table, channels: list[int], signals: np.ndarray, trials: list[np.ndarray]
) -> None:
    """A channel that rises evenly from row to row is more likely a clock of an unknown name."""
    runs = trials if len(trials[0]) > 1 else [np.concatenate(trials)]
    steps = np.concatenate([np.diff(signals[rows], axis=0) for rows in runs])
    if len(steps) < 10:
        return
    for index in np.flatnonzero((steps.min(0) > 0) & (steps.max(0) < 1.5 * steps.min(0))):
        column = channels[index]
        log.warning(
            "column %d%s rises evenly but is read as a channel. If it is a clock or a counter, "
            "name it time_s, time_ms or index",
            column + 1,
            f" ('{table.names[column]}')" if table.names else "",
        )
