"""The CSV forms of a user's own data.

A list of spikes has a row for each spike. A sampled table has a row for each instant, with
force, spike counts or EMG in its columns.

- `unit` and `time_s`, and perhaps `group`, `finger` and `trial`: a list of spikes, as `decompose`
  writes.
- `time_s` and `force_pct_mvc` (or `force_thumb`, `force_index`, ...): force, for
  `--data.force_path`, or beside a list of spikes in a folder.
- `time_s`, force, and a column for each unit: spike counts.
- Six or more channels: EMG.
"""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo.errors import InputError, parsing
from _somatozoo.limits import ARRAYS, check_size, read_text
from _somatozoo.names import FINGERS, SECONDS_PER_UNIT, TIMES_WITH_UNIT
from datamodules.clock import bookkeeping_columns
from datamodules.formats import format_of
from datamodules.formats.blocks import Channel
from datamodules.motor_units.conditioning import mended
from datamodules.motor_units.recorders import is_emg
from datamodules.motor_units.recording import flatten, numbered
from datamodules.repair import filled, warn_of_repairs
from datamodules.tables import Table, normalise_name, read_table
from datamodules.timing import read_timing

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
_OPENHDEMG = re.compile(r"(raw_signal|binary_mus_firing|mupulses|ipts|accuracy|extras)(_|$)")
_MOST_TORN_SPIKES = 0.01
_BYTES_PER_SPIKE = 100
_LEAST_EMG_CHANNELS = 6  # more than a hand has fingers


def lists_spikes(table: Table) -> bool:
    return table.find(*_UNIT_NAMES) is not None


def read_as_arrays(
    path: Path, only_force: bool = False, rate_hz: float | None = None
) -> dict[str, Any]:
    """`only_force` says that any column which keeps no time is force, whatever its name."""
    if format_of(path) == "text" and path.stat().st_size < 200:
        with parsing("table"):
            words = re.split(r"[,;\t|]", read_text(path).strip())
        if normalise_name(words[0]) in _UNIT_NAMES and not re.search(r"\d", "".join(words)):
            raise InputError("there are no motor units: the file has a header and no spikes")
    table = read_table(path)
    if not lists_spikes(table):
        return _sampled(table, only_force, rate_hz, path)
    if len(table.tears) > max(_MOST_TORN_SPIKES * len(table.values), 1):
        table.numbers()  # names the first
    torn = [f"{tear.fault.partition(':')[0]}, and is left out" for tear in table.tears]
    warn_of_repairs(path, [*table.repairs, *torn])
    return _spike_list(dataclasses.replace(table, tears=(), repairs=()), path)


def _top(table: Table, columns: list[int]) -> Table:
    """The rows down to the last in which one of these columns is filled."""
    used = np.flatnonzero(~np.isnan(table.values[:, columns]).all(1)).tolist()
    rows = 1 + max(used + [row for row, column in table.text if column in columns], default=-1)
    return table.top(rows)


def _force_columns(table: Table) -> list[int]:
    return [
        column
        for column, name in enumerate(table.names or ())
        if name in FINGERS or (_FORCE.search(name) and name not in _RATE_NAMES)
    ]


def _at(table: Table, columns: list[int], rows: np.ndarray) -> np.ndarray:
    """These columns at each sample. What the clock shows to be missing is filled in."""
    values = table.values[:, columns]
    if not np.isfinite(values).any(0).all():
        table.whole_rows().numbers(columns)  # names the cell
    values = values[rows]
    for column in values.T if (rows < 0).any() else ():
        column[rows < 0] = filled(np.where(rows < 0, np.nan, column))[rows < 0]
    return values


def _force(table: Table, columns: list[int], rows: np.ndarray) -> dict[str, Any]:
    arrays: dict[str, Any] = {"force": _at(table, columns, rows)}
    names = [_FORCE.sub("", table.names[c]).strip("_") for c in columns] if table.names else []
    if len(columns) > 1 and len(set(names) - {""}) == len(columns):
        arrays["fingers"] = names
    return arrays


def _rate_column(table: Table) -> dict[str, Any]:
    column = table.find(*_RATE_NAMES)
    return (
        {} if column is None else {"rate_hz": _top(table, [column]).whole_rows().numbers([column])}
    )


def _spike_list(table: Table, path: Path) -> dict[str, Any]:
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
        clock = [c for c in [table.find(*TIMES_WITH_UNIT)] if c is not None]
        rows, timed = _evenly(sampled, clock, None, path)
        arrays |= _force(sampled, columns, rows) | timed | _rate_column(table)
    return arrays


def _evenly(
    table: Table, clocks: list[int], given_hz: float | None, path: Path
) -> tuple[np.ndarray, dict[str, Any]]:
    """Each sample's row, or -1 where it is missing; and the rate and the start, where known."""
    timing = read_timing(table, clocks, [np.arange(len(table.values))], given_hz)
    warn_of_repairs(path, timing.repairs)
    rows = timing.samples[0]
    if timing.times_s is None or table.find(*TIMES_WITH_UNIT) is None:
        return rows, {"rate_hz": timing.rate_hz} if timing.rate_hz else {}
    known = np.flatnonzero((rows >= 0) & np.isfinite(timing.times_s[rows]))
    times_s, rate_hz = timing.times_s[rows[known]], timing.rate_hz
    if (np.diff(times_s) >= 0).all():
        # Times are rounded when written, and over a long trace a rounded rate would drift.
        rate_hz = 1 / np.polyfit(known, times_s - times_s[0], 1)[0]
    return rows, {"rate_hz": float(f"{rate_hz:.7g}"), START_S: float(times_s[0])}


def _sampled(table: Table, only_force: bool, given_hz: float | None, path: Path) -> dict[str, Any]:
    if table.find("trial") is not None:
        raise InputError("a sampled table holds one trial; join several with `somatozoo convert`")
    clocks, forces, others = _roles(table)
    rows, arrays = _evenly(table, clocks, None if only_force else given_hz, path)
    arrays |= _rate_column(table)
    if only_force and not forces:
        forces, others = others, []
        if len(forces) > 1 and table.names is None and (np.diff(table.values[:, 0]) > 0).all():
            raise InputError("the first column looks like time; head it time_s or time_ms")
    if forces:
        arrays |= _force(table, forces, rows)
    if only_force or not others:
        return arrays
    if named := _openhdemg_columns(table):
        others = named.get("raw_signal", [])
        arrays |= _openhdemg_spikes(table, named, rows)
    elif _are_counts(table.values[:, others]):
        return arrays | _from_counts(table, others, _counts(table, others, rows))
    elif table.names:  # beside EMG, a table may hold triggers and accelerations
        units = table.units or [""] * len(table.names)
        channels = [c for c in others if is_emg(Channel(table.names[c], units[c]))]
        others = channels if len(channels) >= _LEAST_EMG_CHANNELS else others
    if len(others) >= (1 if named else _LEAST_EMG_CHANNELS):
        names = table.names and [table.names[column] for column in others]

        def fault(sample: int, channel: int) -> str:
            return table.fault(rows[sample], others[channel]) if rows[sample] >= 0 else ""

        emg = mended(_at(table, others, rows), arrays.get("rate_hz", given_hz), path, fault)
        return arrays | {"emg": emg, "channel_names": names}
    if not forces and not named:
        raise InputError(
            "this table is not a list of spikes (headed unit,time_s), nor spike counts, nor "
            "force (headed force_pct_mvc), nor the channels of an EMG grid"
        )
    return arrays


def _roles(table: Table) -> tuple[list[int], list[int], list[int]]:
    """The columns of clocks, those of force, and those of any other numbers."""
    clocks, forces = bookkeeping_columns(table), _force_columns(table)
    skipped = {*clocks, *forces, table.find(*_RATE_NAMES), *table.remarks()}
    return clocks, forces, [c for c in range(table.values.shape[1]) if c not in skipped]


def _are_counts(values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    whole = bool(len(known)) and ((known >= 0) & (known == known.round())).all()
    return bool(whole and np.median(known) <= 1)


def _counts(table: Table, columns: list[int], rows: np.ndarray) -> np.ndarray:
    counts = table.whole_rows().numbers(columns)[rows] * (rows[:, None] >= 0)
    check_size(_BYTES_PER_SPIKE * counts.sum(), ARRAYS, "its spike counts unpack to")
    return counts.astype(int)


def _openhdemg_columns(table: Table) -> dict[str, list[int]]:
    """The columns of each of the arrays in openhdemg's custom CSV."""
    found: dict[str, list[int]] = {}
    for column, name in enumerate(table.names or ()):
        if array := _OPENHDEMG.match(name):
            found.setdefault(array[1], []).append(column)
    return found if found.keys() - {"accuracy", "extras"} else {}


def _openhdemg_spikes(
    table: Table, named: dict[str, list[int]], rows: np.ndarray
) -> dict[str, Any]:
    if columns := named.get("mupulses"):  # samples from 0, each column as long as it needs
        trains = [_top(table, [c]).numbers([c])[:, 0] for c in columns]
    elif columns := named.get("binary_mus_firing"):
        trains = [np.flatnonzero(each) for each in _counts(table, columns, rows).T]
    else:
        return {}
    samples, units = flatten(trains)
    return {"spike_samples": samples, "spike_units": units, "unit_ids": numbered(len(trains))}


def _from_counts(table: Table, columns: list[int], counts: np.ndarray) -> dict[str, Any]:
    names = [table.names[c] for c in columns] if table.names else range(len(columns))
    ids = np.array([re.sub(r"^(unit|mu)_?(?=\d+$)", "", str(name)) for name in names])
    sample, unit = np.repeat(counts.nonzero(), counts[counts > 0], axis=1)
    return {"spike_samples": sample, "spike_units": ids[unit], "unit_ids": ids}


def holds_units(table: Table) -> bool:
    """Whether this is a list of spikes, spike counts beside force, or a table of openhdemg's."""
    if lists_spikes(table) or _openhdemg_columns(table):
        return True
    _, forces, others = _roles(table)
    return bool(forces) and table.find("trial") is None and _are_counts(table.values[:, others])
