"""The CSV forms of a user's own data, turned into the names that `own.from_arrays` reads.

A list of spikes has a row for each spike. A sampled table has a row for each instant, with
force, spike counts or EMG in its columns.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo.errors import InputError, parsing
from _somatozoo.limits import ARRAYS, check_size, read_text
from datamodules.clock import bookkeeping_columns, rate_from_times, warn_of_gaps
from datamodules.formats import format_of
from datamodules.tables import Table, normalise_name, read_table
from datamodules.tables.names import FINGERS, SECONDS_PER_UNIT, TIMES_WITH_UNIT

START_S = "force_start_s"  # the time in a sampled table's first row

_UNIT_NAMES = ("unit", "units", "spike_unit", "spike_units", "unit_id", "mu", "motor_unit")
_SPIKE_TIMES = {
    f"spike_{name}_{unit}": seconds
    for name in ("time", "times")
    for unit, seconds in SECONDS_PER_UNIT.items()
}
_PER_SPIKE = {
    "spike_trials": ("trial", "spike_trial", "spike_trials"),
    "unit_groups": ("group", "unit_group", "unit_groups"),
    "unit_fingers": ("finger", "unit_finger", "unit_fingers"),
}
_RATE_NAMES = ("force_rate_hz", "rate_hz")
_FORCE = re.compile(r"(^|_)(force|ref_signal|pct_mvc|mvc)(?=_|$)")
_BYTES_PER_SPIKE = 100
_LEAST_EMG_CHANNELS = 6  # more than a hand has fingers


def lists_spikes(table: Table) -> bool:
    return table.find(*_UNIT_NAMES) is not None


def read_as_arrays(path: Path, only_force: bool = False) -> dict[str, Any]:
    """`only_force` says that any column which keeps no time is force, whatever its name."""
    if format_of(path) == "text" and path.stat().st_size < 200:
        with parsing("table"):
            words = re.split(r"[,;\t|]", read_text(path).strip())
        if normalise_name(words[0]) in _UNIT_NAMES and not re.search(r"\d", "".join(words)):
            raise InputError("there are no motor units: the file has a header and no spikes")
    table = read_table(path)
    return _spike_list(table) if lists_spikes(table) else _sampled(table, only_force)


def _top(table: Table, columns: list[int]) -> Table:
    """The rows down to the last in which one of these columns is filled."""
    filled = np.flatnonzero(~np.isnan(table.values[:, columns]).all(1)).tolist()
    rows = 1 + max(filled + [row for row, column in table.text if column in columns], default=-1)
    return Table(table.names, table.values[:rows], table.text, table.lines[:rows])


def _force_columns(table: Table) -> list[int]:
    return [
        column
        for column, name in enumerate(table.names or ())
        if name in FINGERS or (_FORCE.search(name) and name not in _RATE_NAMES)
    ]


def _force(table: Table, columns: list[int]) -> dict[str, Any]:
    arrays: dict[str, Any] = {"force": table.numbers(columns)}
    names = [_FORCE.sub("", table.names[c]).strip("_") for c in columns] if table.names else []
    if len(columns) > 1 and len(set(names) - {""}) == len(columns):
        arrays["fingers"] = names
    return arrays


def _rate_column(table: Table) -> dict[str, Any]:
    column = table.find(*_RATE_NAMES)
    return {} if column is None else {"rate_hz": _top(table, [column]).numbers([column])}


def _spike_list(table: Table) -> dict[str, Any]:
    unit, names = table.find(*_UNIT_NAMES), table.names or []
    time = table.find(*_SPIKE_TIMES)
    side_by_side = time is not None  # the arrays as columns, each as long as it needs
    time = time if side_by_side else table.find(*TIMES_WITH_UNIT, "time", "t")
    if time is None or unit is None:
        raise InputError("a list of spikes needs the columns unit and time_s")
    spikes = _top(table, [unit, time])
    arrays = {
        "spike_times_s": spikes.numbers([time])
        * (TIMES_WITH_UNIT | _SPIKE_TIMES).get(names[time], 1.0),
        "spike_units": spikes.labels(unit),
    }
    for name, spellings in _PER_SPIKE.items():
        if (column := table.find(*spellings)) is not None:
            arrays[name] = _top(table, [column]).labels(column)
    if columns := _force_columns(table):
        if not side_by_side:
            raise InputError(
                "force at the spikes' times is not a force trace; put the trace into a file of "
                "its own, and name that with --data.force_path"
            )
        sampled = _top(table, columns)
        arrays |= _force(sampled, columns) | _clock(sampled) | _rate_column(table)
    return arrays


def _clock(table: Table) -> dict[str, Any]:
    column = table.find(*TIMES_WITH_UNIT)
    if column is None or table.names is None or len(table.values) < 2:
        return {}
    rate_from_times(table, [np.arange(len(table.values))])  # refuses gaps
    times_s = table.numbers([column])[:, 0] * TIMES_WITH_UNIT[table.names[column]]
    # Times are rounded when written, and over a long trace a rounded rate would drift.
    rate_hz = 1 / np.polyfit(np.arange(len(times_s)), times_s - times_s[0], 1)[0]
    return {"rate_hz": float(f"{rate_hz:.7g}"), START_S: float(times_s[0])}


def _sampled(table: Table, only_force: bool) -> dict[str, Any]:
    if table.find("trial") is not None:
        raise InputError("a sampled table holds one trial; join several with `somatozoo convert`")
    arrays, forces = _clock(table) | _rate_column(table), _force_columns(table)
    clocks = bookkeeping_columns(table)
    if START_S not in arrays:
        warn_of_gaps(table, clocks, [np.arange(len(table.values))])
    skipped = {*clocks, *forces, table.find(*_RATE_NAMES), *table.remarks()}
    others = [column for column in range(table.values.shape[1]) if column not in skipped]
    if only_force and not forces:
        forces, others = others, []
        if len(forces) > 1 and table.names is None and (np.diff(table.numbers()[:, 0]) > 0).all():
            raise InputError("the first column looks like time; head it time_s or time_ms")
    if forces:
        arrays |= _force(table, forces)
    if only_force or not others:
        return arrays
    values = table.numbers(others)
    if ((values >= 0) & (values == values.round())).all() and np.median(values) <= 1:
        check_size(_BYTES_PER_SPIKE * values.sum(), ARRAYS, "its spike counts unpack to")
        return arrays | _from_counts(table, others, values.astype(int))
    if len(others) >= _LEAST_EMG_CHANNELS:
        names = table.names and [table.names[column] for column in others]
        return arrays | {"emg": values, "channel_names": names}
    if not forces:
        raise InputError(
            "this table is not a list of spikes (headed unit,time_s), nor spike counts, nor "
            "force (headed force_pct_mvc), nor the channels of an EMG grid"
        )
    return arrays


def _from_counts(table: Table, columns: list[int], counts: np.ndarray) -> dict[str, Any]:
    names = [table.names[c] for c in columns] if table.names else range(len(columns))
    ids = np.array([re.sub(r"^(unit|mu)_?(?=\d+$)", "", str(name)) for name in names])
    sample, unit = np.repeat(counts.nonzero(), counts[counts > 0], axis=1)
    return {"spike_samples": sample, "spike_units": ids[unit], "unit_ids": ids}


def has_counts_and_force(path: Path) -> bool:
    return {"spike_samples", "force"} <= read_as_arrays(path).keys()
