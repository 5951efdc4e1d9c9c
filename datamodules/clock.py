"""Tell a table's time and index columns from its channels, and find its rate."""

import logging
import math
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from _somatozoo.errors import InputError
from datamodules.tables import Table

log = logging.getLogger(__name__)

SECONDS_PER_UNIT = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6}
_TIME_NAMES = ("time", "t", "timestamp")
TIMES_WITH_UNIT = {
    f"{name}_{unit}": seconds for name in _TIME_NAMES for unit, seconds in SECONDS_PER_UNIT.items()
} | {"seconds": 1.0}
_COUNTER_NAMES = ("index", "idx", "sample", "frame", "row", "unnamed_0", "date", "datetime")
CLOCK_NAMES = (*_TIME_NAMES, *TIMES_WITH_UNIT, *_COUNTER_NAMES)

_LONGEST_GAP_SAMPLES = 3
_SAME_RATE = 0.05  # clocks of one set of recordings differ by this, beyond two samples' worth
_MOST_RESAMPLING = 20  # a larger factor between two rates is a mistaken unit of time


def bookkeeping_columns(table: Table, channels: int | None = None) -> list[int]:
    """The columns that count rows or time.

    A first column without such a name counts only if it rises evenly and the
    table is one column wider than the `channels` that the caller expects.
    """
    names = table.names or []
    found = [column for column, name in enumerate(names) if name in CLOCK_NAMES]
    steps = np.diff(table.values[:, 0])
    rises_evenly = len(steps) >= 3 and steps.min() > 0 and steps.max() < 3 * np.median(steps)
    one_too_many = channels is not None and table.values.shape[1] - len(found) == channels + 1
    if 0 not in found and (names[:1] == [""] or (rises_evenly and one_too_many)):
        found.insert(0, 0)
    return found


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
        if abs(lasts_s - expected_s) > 2 * (_SAME_RATE * expected_s + steps_s.max()):
            log.warning(
                "line %d: this trial lasts %g s, not the %g s of the table's mean rate, which is "
                "used. Trials at different rates need a file each",
                *(table.lines[rows[0]], lasts_s, expected_s),
            )
            break
    return float(f"{1 / steps_s.mean():.6g}")


def warn_of_gaps(table: Table, clocks: Sequence[int], trials: Sequence[np.ndarray]) -> None:
    """For clocks and counters that do not set the rate, and so may mean something else."""
    for column in clocks:
        times = table.values[:, column]
        if np.isnan(times).all():
            times = np.array([_seconds(table.text.get((row, column))) for row in range(len(times))])
        steps = np.concatenate([np.diff(times[rows]) for rows in trials])
        if np.isfinite(steps).all() and steps.any() and (gap := _first_gap(table, steps, trials)):
            log.warning("column %d, %s. The rows are taken as evenly spaced", column + 1, gap)
            return


def _seconds(cell: str | None) -> float:
    """Of a date and time, or a time of day, as ISO 8601 writes them. Otherwise NaN."""
    for text in (cell or "", f"2000-01-01 {cell}"):
        try:
            return (
                datetime.fromisoformat(text).replace(tzinfo=None) - datetime.min
            ).total_seconds()
        except ValueError:
            continue
    return math.nan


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


def common_rate(
    rates_hz: Sequence[float | None],
    samples: Sequence[int],
    names: Sequence[str],
    tolerance: float = _SAME_RATE,
) -> tuple[float | None, list[float]]:
    """For joining files: the usual rate, and by what factor each is to be `resampled`."""
    stated = sorted(rate_hz for rate_hz in rates_hz if rate_hz)
    if not stated:
        return None, [1.0] * len(names)
    usual_hz, factors = stated[len(stated) // 2], []
    for rate_hz, count, name in zip(rates_hz, samples, names, strict=True):
        factor = usual_hz / (rate_hz or usual_hz)
        if abs(1 / factor - 1) <= tolerance + 2 / count:
            factors.append(1.0)
            continue
        found = f"{name}: its rate is {rate_hz:g} Hz, where {usual_hz:g} Hz is usual"
        if not 1 / _MOST_RESAMPLING <= factor <= _MOST_RESAMPLING:
            raise InputError(f"{found}. Is its time in another unit?")
        log.warning("%s; it is resampled, by taking the newest sample", found)
        factors.append(factor)
    return usual_hz, factors


def resampled_length(samples: int, factor: float) -> int:
    return math.ceil(samples * factor - 1e-9)


def resampled(values: np.ndarray, factor: float) -> np.ndarray:
    """[time, ...] at `factor` times its rate. As in the models, each takes the newest sample."""
    if factor == 1:
        return values
    newest = np.arange(resampled_length(len(values), factor)) / factor + 1e-9
    return values[np.minimum(newest.astype(int), len(values) - 1)]


def agreed_rate(in_file_hz: float | None, given_hz: float | None) -> float | None:
    """The sampling rate. If both the file and the user state one, they must agree."""
    for rate_hz in (in_file_hz, given_hz):
        if rate_hz is not None and not 0 < rate_hz < math.inf:
            raise InputError(f"the sampling rate must be a positive number, not {rate_hz:g}")
    if in_file_hz and given_hz and not math.isclose(in_file_hz, given_hz, rel_tol=0.02):
        raise InputError(f"the file's own rate is {in_file_hz:g} Hz, not {given_hz:g} Hz")
    return given_hz or in_file_hz
