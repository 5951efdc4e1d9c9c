"""Tell a table's time and index columns from its channels, and find its rate."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from _somatozoo.errors import InputError
from datamodules.rates import SAME_RATE
from datamodules.tables import Table
from datamodules.tables.cells import cell_seconds
from datamodules.tables.names import TIME_NAMES, TIMES_WITH_UNIT, named_clocks

log = logging.getLogger(__name__)

_LONGEST_GAP_SAMPLES = 3
_LARGEST_DRIFT_S = 0.1  # of a row's time from an even clock's, beyond such a gap
_MOST_SUMMARY_ROWS = 5
_UNSTATED_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9, 24 * 3600.0)  # spreadsheets count in days


def bookkeeping_columns(table: Table, channels: int | None = None) -> list[int]:
    """The columns that count rows or time.

    A first column without such a name counts only if it rises evenly and the
    table is one column wider than the `channels` that the caller expects.
    """
    names, width = table.names or [], table.values.shape[1]
    found = {*named_clocks(names), *(c for c in range(width) if _holds_times_of_day(table, c))}
    if "index" in names and counts_rows(table.values[:, names.index("index")]):
        found.add(names.index("index"))
    steps = np.diff(table.values[:, 0])
    rises_evenly = len(steps) >= 3 and steps.min() > 0 and steps.max() < 3 * np.median(steps)
    one_too_many = channels is not None and width - len(found) == channels + 1
    if names[:1] == [""] or (rises_evenly and one_too_many):
        found.add(0)
    for column in found:
        _refuse_summary_rows(table, column)
    return sorted(found)


def counts_rows(values: np.ndarray) -> bool:
    return len(values) > 2 and bool((np.diff(values) == 1).mean() > 0.9)


def _holds_times_of_day(table: Table, column: int) -> bool:
    return math.isfinite(cell_seconds(table.text.get((0, column), "")))


def _refuse_summary_rows(table: Table, column: int) -> None:
    """A spreadsheet's row of means or totals would pass for a sample."""
    blank = np.isnan(table.values[:, column])
    first = int(blank.argmax())
    if blank[first:].all() and len(blank) - first <= min(first, _MOST_SUMMARY_ROWS):
        cell = table.text.get((first, column))
        raise InputError(
            f"line {table.lines[first]}, column {column + 1} is "
            f"{repr(cell[:40]) if cell else 'empty'}, where the rows above count samples or time; "
            "remove any rows of means or totals"
        )


def rate_from_times(table: Table, trials: Sequence[np.ndarray]) -> float | None:
    """The rate by a time column that names its unit. `trials` lists each trial's rows."""
    column = table.find(*TIMES_WITH_UNIT)
    if column is None or table.names is None or all(len(rows) < 2 for rows in trials):
        return None
    times_s = table.numbers([column])[:, 0] * TIMES_WITH_UNIT[table.names[column]]
    steps_s = np.concatenate([np.diff(times_s[rows]) for rows in trials])
    if not steps_s.any():
        raise InputError("the time never advances; remove that column and give the rate instead")
    if gap := _first_gap(table, steps_s, trials, " s"):
        raise InputError(gap)
    for rows in trials:
        lasts_s, expected_s = np.ptp(times_s[rows]), (len(rows) - 1) * steps_s.mean()
        if abs(lasts_s - expected_s) > 2 * (SAME_RATE * expected_s + steps_s.max()):
            log.warning(
                "line %d: this trial lasts %g s, not the %g s of the table's mean rate, which is "
                "used. Trials at different rates need a file each",
                *(table.lines[rows[0]], lasts_s, expected_s),
            )
            break
        even_s = np.linspace(times_s[rows[0]], times_s[rows[-1]], len(rows))
        drift_s = np.abs(times_s[rows] - even_s)
        if drift_s.max() > _LARGEST_DRIFT_S + _LONGEST_GAP_SAMPLES * steps_s.max():
            log.warning(
                "line %d is %.3g s from where an even clock puts it, and an even one is used. "
                "Does the rate change, or were samples dropped?",
                *(table.lines[rows[drift_s.argmax()]], drift_s.max()),
            )
            break
    return float(f"{1 / steps_s.mean():.6g}")


def warn_of_gaps(
    table: Table, clocks: Sequence[int], trials: Sequence[np.ndarray], rate_hz: float | None = None
) -> None:
    """For clocks and counters that do not set the rate, and so may mean something else."""
    for column in clocks:
        times = table.values[:, column]
        name = table.names[column] if table.names else ""
        if of_day := _holds_times_of_day(table, column):
            cells = (table.text.get((row, column), "") for row in range(len(times)))
            times = np.array([cell_seconds(cell) for cell in cells])
        steps = np.concatenate([np.diff(times[rows]) for rows in trials])
        if not (np.isfinite(steps).all() and steps.any()):
            continue
        if gap := _first_gap(table, steps, trials):
            log.warning("column %d, %s. The rows are taken as evenly spaced", column + 1, gap)
            return
        is_time = of_day or name in TIMES_WITH_UNIT or (name in TIME_NAMES and (steps != 1).any())
        if rate_hz and is_time and np.count_nonzero(steps) >= 10:
            ratios = rate_hz * steps.mean() * np.array(1 if of_day else _UNSTATED_UNITS_S)
            if np.abs(ratios - 1).min() > 3 * SAME_RATE:
                log.warning(
                    "column %d moves by %.3g a row, which does not fit %g Hz. Is the rate another?",
                    *(column + 1, steps.mean(), rate_hz),
                )


def _first_gap(
    table: Table, steps: np.ndarray, trials: Sequence[np.ndarray], unit: str = ""
) -> str | None:
    # A coarse clock gives several samples the same time, so only its ticks count.
    usual = max(float(np.median(steps[steps != 0])), float(steps.mean()))
    broken = (steps < 0) | (steps > _LONGEST_GAP_SAMPLES * usual) | (usual <= 0)
    if not broken.any():
        return None
    line = table.lines[np.concatenate([rows[1:] for rows in trials])[broken.argmax()]]
    return (
        f"line {line}: the time moves by {steps[broken.argmax()]:g}{unit}, where {usual:g}{unit} "
        "is usual; fill the gap or split the recording there"
    )
