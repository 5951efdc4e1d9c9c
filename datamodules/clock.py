"""Tell a table's time and index columns from its channels, and read their times."""

import math
from typing import NamedTuple

import numpy as np

from _somatozoo.errors import InputError
from _somatozoo.names import (
    COUNTERS,
    SECONDS_PER_UNIT,
    hints_at_time,
    named_clocks,
    seconds_per_tick,
    speaks_of_time,
)
from datamodules.tables import Table
from datamodules.tables.cells import cell_seconds

_MOST_SUMMARY_ROWS = 5
_DAY_S = 24 * 3600.0
UNITS_S = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9, "days": _DAY_S}  # days in spreadsheets
# A tick, and the seconds that its clock shows from 1998 to 2096: Unix's, Windows' and .NET's.
_EPOCHS_S = [(tick_s, (9e8, 4e9)) for tick_s in (1.0, 1e-3, 1e-6, 1e-9)]
_EPOCHS_S += [(1e-7, (1.25e10, 1.57e10)), (1e-7, (6.3e10, 6.62e10))]
_WRAPS = (2**8, 2**16, 2**24, 2**32)  # at which a device's counter begins again


class Clock(NamedTuple):
    column: int  # -1 for stamps that are no column
    ticks: np.ndarray  # [row]; NaN where a row has none
    tick_s: float | None  # None for a counter, and where nothing shows the unit
    is_counter: bool = False
    names_its_unit: bool = False


def bookkeeping_columns(table: Table, channels: int | None = None) -> list[int]:
    """The columns that count rows or time.

    A first column without such a name counts only if it rises evenly and the
    table is one column wider than the `channels` that the caller expects.
    """
    names, width = table.names or [], table.values.shape[1]
    found = {*named_clocks(names), *(c for c in range(width) if _holds_stamps(table, c))}
    found |= {
        c for c, name in enumerate(names) if speaks_of_time(name) and _rises(table.values[:, c])
    }
    hinted = {c for c, name in enumerate(names) if hints_at_time(name)} - found
    if channels is None or width - len(found) > channels:  # else the model took it for a channel
        long = len(table.values) > 20
        found |= {c for c in hinted if long and _rises_evenly(table.values[:, c], coarse=True)}
    found |= {c for c in hinted if found - {c} and _is_a_fraction(table, c)}
    if "index" in names and counts_rows(table.values[:, names.index("index")]):
        found.add(names.index("index"))
    one_too_many = channels is not None and width - len(found) == channels + 1
    if names[:1] == [""] or (one_too_many and _rises_evenly(table.values[:, 0])):
        found.add(0)
    for column in found:
        if not _holds_stamps(table, column):
            _refuse_summary_rows(table, column)
    return sorted(found)


def counts_rows(values: np.ndarray) -> bool:
    return len(values) > 2 and bool((np.diff(values) == 1).mean() > 0.9)


def _rises(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) >= 10 and (steps >= 0).mean() > 0.9 and (steps > 0).mean() > 0.5


def _unit_s(name: str) -> float | None:
    return seconds_per_tick(name) or SECONDS_PER_UNIT.get(name.rpartition("_")[2])


def _is_a_fraction(table: Table, column: int) -> bool:
    """Whether a column such as 'nanosec' counts up to a second, and then begins again."""
    unit_s, values = _unit_s(table.names[column] if table.names else ""), table.values[:, column]
    if not unit_s or unit_s >= 1 or not _rises(values):
        return False
    return bool(((values >= 0) & (values * unit_s < 1)).mean() > 0.99)


def _rises_evenly(values: np.ndarray, coarse: bool = False) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    if coarse and set(steps.tolist()) == {0, 1}:  # whole seconds
        return True
    return len(steps) >= 3 and ((steps > 0) & (steps < 3 * np.median(steps))).mean() > 0.95


def _holds_stamps(table: Table, column: int) -> bool:
    cells = (table.text.get((row, column), "") for row in range(3))
    return any(math.isfinite(cell_seconds(cell)) for cell in cells)


def _refuse_summary_rows(table: Table, column: int) -> None:
    """A spreadsheet's row of means or totals would pass for a sample."""
    blank = np.isnan(table.values[:, column])
    first = int(blank.argmax())
    if blank[first:].all() and len(blank) - first <= min(first, _MOST_SUMMARY_ROWS):
        cell = table.text.get((first, column))
        raise InputError(
            f"{table.place(first)}, column {column + 1} is "
            f"{repr(cell[:40]) if cell else 'empty'}, where the rows above count samples or time; "
            "remove any rows of means or totals"
        )


def read_clocks(table: Table, columns: list[int]) -> list[Clock]:
    """Return those of the bookkeeping columns that hold times or counts."""
    clocks = [] if table.times_s is None else [Clock(-1, table.times_s, 1.0)]
    for column in columns:
        name, ticks = (
            table.names[column] if table.names else "",
            table.values[:, column].astype(float),
        )
        if _holds_stamps(table, column):
            cells = [table.text.get((row, column), "") for row in range(len(ticks))]
            # A spreadsheet cuts a stamp down to minutes and seconds.
            period_s = _DAY_S if any(cell.count(":") > 1 for cell in cells[:3]) else 3600.0
            clocks.append(
                Clock(column, _unwrapped(np.array([*map(cell_seconds, cells)]), period_s), 1.0)
            )
            continue
        ticks[np.isinf(ticks)] = np.nan
        if np.isnan(ticks).all():
            continue
        tick_s, middle = _unit_s(name), np.nanmedian(ticks)
        unix = (u for u, (first, last) in _EPOCHS_S if first < middle * u < last)
        is_counter = not tick_s and (name in COUNTERS or counts_rows(ticks))
        for period in _WRAPS:
            if 0.9 * period < np.nanmax(ticks) - min(np.nanmin(ticks), 0) < period and (
                is_counter or period > 2**8
            ):
                ticks = _unwrapped(ticks, period)
        # A device's milliseconds since it was switched on may be as large as Unix time.
        is_unix = not is_counter and (
            middle > 1e12 or bool((ticks % 1 > 0).any()) or (np.diff(ticks) == 0).any()
        )
        clocks.append(
            Clock(
                column,
                ticks,
                tick_s or (next(unix, None) if is_unix else None),
                is_counter,
                bool(tick_s),
            )
        )
    return _with_fractions(table, clocks)


def _with_fractions(table: Table, clocks: list[Clock]) -> list[Clock]:
    """Join a clock of whole seconds to the column of its milliseconds or nanoseconds."""
    whole = [each for each in clocks if each.tick_s == 1 and not (each.ticks % 1 > 0).any()]
    parts = [each for each in clocks if each.column >= 0 and _is_a_fraction(table, each.column)]
    if len(whole) != 1 or len(parts) != 1:
        return clocks
    (seconds,), (part,) = whole, parts
    joined = seconds._replace(ticks=seconds.ticks + part.ticks * (part.tick_s or 0))
    return [joined, *(each for each in clocks if each is not seconds and each is not part)]


def _unwrapped(ticks: np.ndarray, period: float) -> np.ndarray:
    """A clock that passes midnight, or a counter that overflows, goes on."""
    known = np.isfinite(ticks)
    steps = np.diff(ticks[known])
    ticks[known] += (
        period * np.r_[0, np.cumsum(1 * (steps < -0.9 * period) - (steps > 0.9 * period))]
    )
    return ticks
