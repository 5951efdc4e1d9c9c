"""One continuous recording, cut into trials by a table of its presses or labels.

Both lie in one folder. The table has `start_s` and `end_s` (or `onset` and `duration`), with `x_mm`
and `y_mm`, `label` or targets. A press keeps up to 1 s of rest on each side.
"""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo.errors import InputError, concerning
from _somatozoo.names import SECONDS_PER_UNIT
from datamodules.formats import format_of
from datamodules.tables import Table, read_table
from datamodules.tables.cells import cell_seconds
from datamodules.trial_arrays import Form, trials_from
from datamodules.trials import Trials

log = logging.getLogger(__name__)

_LARGEST_TABLE_BYTES = 5_000_000
_UNITS = {"": 1.0} | {f"_{unit}": seconds for unit, seconds in SECONDS_PER_UNIT.items()}
_COUNTS = ("sample", "index", "idx", "frame", "row")  # from 0
_STARTS, _ENDS, _DURATIONS = (
    {name + unit: seconds for name in names for unit, seconds in _UNITS.items()}
    | {f"{name}_{count}": 0.0 for name in names for count in _COUNTS}
    for names in (
        (
            "start",
            "onset",
            "begin",
            "start_time",
            "t_start",
            "time_start",
            "starttime",
            "from",
            "t0",
        ),
        (
            "end",
            "stop",
            "offset",
            "end_time",
            "stop_time",
            "t_stop",
            "t_end",
            "time_end",
            "endtime",
            "to",
            "t1",
        ),
        ("duration",),
    )
)


def recording_and_intervals(files: Sequence[Path]) -> tuple[Path, Path] | None:
    """Return the recording and the table, if a folder's data files are just those two."""
    files = [file for file in files if not file.name.endswith("_channels.tsv")]  # of BIDS
    tables = [file for file in files if _lists_intervals(file)] if len(files) == 2 else []
    return (next(f for f in files if f not in tables), tables[0]) if len(tables) == 1 else None


def _lists_intervals(file: Path) -> bool:
    if file.stat().st_size > _LARGEST_TABLE_BYTES:
        return False
    try:
        names = set(read_table(file).names or ()) if format_of(file) in ("text", "xlsx") else set()
    except InputError:
        return False
    if "t2" in names:  # taxels t0, t1, t2
        return False
    return bool(names & _STARTS.keys() and names & (_ENDS | _DURATIONS).keys())


def cut(
    recording: Trials,
    file: Path,
    form: Form,
    labelled: Callable[[Table], Mapping[str, Any]],
    rest_s: float = 0.0,
) -> Trials:
    """Return a trial for each row of the table in `file`.

    Args:
        labelled: gives the table's arrays with an entry for each trial, such as `labels`.
        rest_s: the most that is kept before and after each; never beyond halfway to the next.
    """
    recording.require_rate("--data.rate_hz")
    if len(recording) > 1 or not (rate_hz := recording.rate_hz):
        raise InputError(f"beside {file.name}, the recording must be one continuous trial")
    signals = recording.trial(0)
    with concerning(file):
        table = read_table(file)
        starts, stops = _samples(table, recording.layout.get("times_s"), len(signals), rate_hz)
        arrays = dict(labelled(table))
        for name, spellings in (("split", ("split",)), ("groups", ("group", "groups"))):
            if (column := table.find(*spellings)) is not None:
                arrays[name] = table.labels(column)
    order, rest = np.argsort(starts, kind="stable"), round(rest_s * rate_hz)
    halfway = (stops[order][:-1] + starts[order][1:]) // 2
    starts[order] = np.clip(np.r_[0, halfway], starts[order] - rest, starts[order])
    stops[order] = np.clip(np.r_[halfway, len(signals)], stops[order], stops[order] + rest)
    pieces = [slice(*each) for each in zip(starts, stops, strict=True)]
    arrays |= {"signals": [signals[each] for each in pieces], "lengths": stops - starts}
    if recording.force_n is not None:
        arrays["force_n"] = [recording.trial(0, "force_n")[each] for each in pieces]
    arrays |= {"rate_hz": rate_hz, "channel_names": recording.channel_names}
    arrays["sensor_positions_mm"] = recording.sensor_positions_mm
    kept = {key: recording.layout.get(key) for key in ("format", "units")}
    return dataclasses.replace(trials_from(arrays, form), layout=kept)


def _samples(
    table: Table, stamps_s: np.ndarray | None, samples: int, rate_hz: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's first sample, and the one after its last."""
    even_s = np.arange(samples) / rate_hz
    times_s = even_s if stamps_s is None or (np.diff(stamps_s) < 0).any() else stamps_s

    def seconds(spellings: Mapping[str, float]) -> np.ndarray | None:
        if (column := table.find(*spellings)) is None:
            return None
        stamps = np.array(
            [cell_seconds(table.text.get((r, column), "")) for r in range(len(table.lines))]
        )
        if np.isfinite(stamps).all():
            return stamps
        tick_s = spellings[(table.names or [])[column]]
        first_s = 0 if tick_s or spellings is _DURATIONS else times_s[0]
        return first_s + table.numbers([column])[:, 0] * (tick_s or 1 / rate_hz)

    start_s, end_s, duration_s = map(seconds, (_STARTS, _ENDS, _DURATIONS))
    assert start_s is not None
    end_s = start_s + duration_s if end_s is None else end_s
    assert end_s is not None
    if end_s.max() < times_s[0]:
        log.info("the table's times are taken to count from the recording's first sample")
        times_s = times_s - times_s[0]
    step_s = 1 / rate_hz
    starts, stops = np.searchsorted(times_s, np.array([start_s, end_s]) - step_s / 2)
    outside = (start_s < times_s[0] - step_s) | (end_s > times_s[-1] + 2 * step_s)
    for row in np.flatnonzero(outside | (stops <= starts)).tolist():
        raise InputError(
            f"{table.place(row)} runs from {start_s[row]:g} to {end_s[row]:g} s, which is no part "
            f"of the recording's {times_s[0]:g} to {times_s[-1]:g} s. Is the unit another?"
        )
    return starts, stops
