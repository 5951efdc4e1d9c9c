"""Tell a table's time and index columns from its channels, and find its rate."""

import math
from collections.abc import Sequence

import numpy as np

from _somatozoo.errors import InputError
from datamodules.tables import Table

_SECONDS_PER_UNIT = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6}
_TIME_NAMES = ("time", "t", "timestamp")
_TIMES_WITH_UNIT = {
    f"{name}_{unit}": seconds for name in _TIME_NAMES for unit, seconds in _SECONDS_PER_UNIT.items()
} | {"seconds": 1.0}
_COUNTER_NAMES = ("index", "idx", "sample", "frame", "row", "unnamed_0", "date", "datetime")
_LONGEST_GAP_SAMPLES = 3


def bookkeeping_columns(table: Table, channels: int | None = None) -> list[int]:
    """The columns that count rows or time.

    A first column without such a name counts only if it rises evenly and the
    table is one column wider than the `channels` that the caller expects.
    """
    names = table.names or []
    known = (*_TIME_NAMES, *_TIMES_WITH_UNIT, *_COUNTER_NAMES)
    found = [column for column, name in enumerate(names) if name in known]
    steps = np.diff(table.values[:, 0])
    rises_evenly = len(steps) >= 3 and steps.min() > 0 and steps.max() < 3 * np.median(steps)
    one_too_many = channels is not None and table.values.shape[1] - len(found) == channels + 1
    if 0 not in found and (names[:1] == [""] or (rises_evenly and one_too_many)):
        found.insert(0, 0)
    return found


def rate_from_times(table: Table, trials: Sequence[np.ndarray]) -> float | None:
    """The rate by a time column that names its unit. `trials` lists each trial's rows."""
    column = table.find(*_TIMES_WITH_UNIT)
    if column is None or table.names is None or all(len(rows) < 2 for rows in trials):
        return None
    times_s = table.numbers([column])[:, 0] * _TIMES_WITH_UNIT[table.names[column]]
    steps_s = np.concatenate([np.diff(times_s[rows]) for rows in trials])
    if not steps_s.any():
        raise InputError("the time never advances; remove that column and give the rate instead")
    # A coarse clock gives several samples the same time, so only its ticks count.
    usual_s = max(float(np.median(steps_s[steps_s != 0])), float(steps_s.mean()))
    broken = (steps_s < 0) | (steps_s > _LONGEST_GAP_SAMPLES * usual_s) | (usual_s <= 0)
    if broken.any():
        line = table.lines[np.concatenate([rows[1:] for rows in trials])[broken.argmax()]]
        raise InputError(
            f"line {line}: the time moves by {steps_s[broken.argmax()]:g} s, where {usual_s:g} s "
            "is usual; fill the gap or split the recording there"
        )
    return float(f"{1 / steps_s.mean():.6g}")


def agreed_rate(in_file_hz: float | None, given_hz: float | None) -> float | None:
    """The sampling rate. If both the file and the user state one, they must agree."""
    for rate_hz in (in_file_hz, given_hz):
        if rate_hz is not None and not 0 < rate_hz < math.inf:
            raise InputError(f"the sampling rate must be a positive number, not {rate_hz:g}")
    if in_file_hz and given_hz and not math.isclose(in_file_hz, given_hz, rel_tol=0.02):
        raise InputError(f"the file's own rate is {in_file_hz:g} Hz, not {given_hz:g} Hz")
    return given_hz or in_file_hz
