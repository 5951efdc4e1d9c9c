"""From a file or folder to `Trials`, with the format recognised from the content."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo.errors import InputError, concerning
from datamodules.arrays import read_arrays, read_npy
from datamodules.folders import data_files
from datamodules.formats import TABLES, format_of
from datamodules.intervals import cut, recording_and_intervals
from datamodules.public_sets import is_public_set, read_public_set
from datamodules.skin import forearm
from datamodules.skin.table_form import arrays_from_table, positions_in
from datamodules.splits import TEST, TRAIN
from datamodules.tables import read_table
from datamodules.trial_arrays import PRESSES, trials_from
from datamodules.trials import Trials
from datamodules.values import numeric

_EFLESH_SIGNALS, _EFLESH_STATES = "sensor_post_baselines.csv", "states.csv"
_REST_AROUND_A_PRESS_S = 1.0


def read_presses(path: Path, rate_hz: float | None = None, channels: int | None = None) -> Trials:
    """`channels`, if known, helps to spot an unnamed time or index column."""
    with concerning(path):
        if path.is_dir() and (pair := recording_and_intervals(data_files(path))):
            recording = read_presses(pair[0], rate_hz, channels)
            return cut(recording, pair[1], PRESSES, positions_in, _REST_AROUND_A_PRESS_S)
        presses = trials_from(_read(path, rate_hz, channels), PRESSES, rate_hz, path)
    if presses.are_snapshots and presses.positions_mm is None and rate_hz:
        return dataclasses.replace(presses, rate_hz=rate_hz)  # a recording of one sample
    return presses


def _read(path: Path, rate_hz: float | None, channels: int | None) -> Mapping[str, Any]:
    kind = format_of(path)
    if kind == "folder":
        return _read_folder(path, rate_hz, channels)
    if path.name in (_EFLESH_SIGNALS, _EFLESH_STATES) and _is_eflesh(path.parent):
        return _read_eflesh(path.parent)
    if kind in TABLES:
        return arrays_from_table(read_table(path), rate_hz, channels)
    if kind == "npy":
        return {"signals": read_npy(path)}
    arrays = read_arrays(path, PRESSES.names)
    return _from_ortone(arrays) if "fbg_signal" in arrays else arrays


def _read_folder(folder: Path, rate_hz: float | None, channels: int | None) -> Mapping[str, Any]:
    if is_public_set(folder):
        return read_public_set(folder)
    arrays = read_arrays(folder, PRESSES.names)
    if "signals" in arrays:
        return arrays
    sessions = [each for each in (folder, *sorted(folder.iterdir())) if _is_eflesh(each)]
    if len(sessions) == 1:
        return _read_eflesh(sessions[0])
    files = data_files(folder)
    files = [file for file in files if file.suffix.lower() != ".txt"] or files  # beside data, notes
    if len(files) == 1 and not sessions:
        with concerning(files[0]):
            return _read(files[0], rate_hz, channels)
    if not sessions and not files:
        raise InputError("this folder holds no skin data")
    raise InputError(
        f"this folder holds {len(sessions + files)} recordings; name one, "
        "or join them with `somatozoo convert FILE... --out DATA.h5`"
    )


def _from_ortone(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The pickle of Ortone et al. 2026: a dict of sensors, and 3-D contact points."""
    sensors = arrays["fbg_signal"]
    if not isinstance(sensors, dict) or not {"x_ind", "y_ind", "z_ind"} <= set(arrays):
        raise InputError("'FBG_signal' must be a dict of sensors, beside X_ind, Y_ind and Z_ind")
    signals = numeric("FBG_signal", [sensors[number] for number in sorted(sensors, key=int)])
    points_mm = numeric("X_ind, Y_ind, Z_ind", [arrays[f"{axis}_ind"] for axis in "xyz"]).T
    known_layout = len(signals) == len(forearm.SENSORS_MM)
    return {
        "signals": np.moveaxis(signals, 0, -1),
        "rate_hz": forearm.RATE_HZ,
        "positions_mm": forearm.unroll_points(points_mm),
        "force_n": arrays.get("force_signal"),
        "sensor_positions_mm": forearm.SENSORS_MM if known_layout else None,
    }


def _is_eflesh(folder: Path) -> bool:
    return (folder / _EFLESH_SIGNALS).is_file() and (folder / _EFLESH_STATES).is_file()


def _read_eflesh(folder: Path) -> dict[str, Any]:
    """One snapshot a press, in passes over a grid. Like its authors, test on the last pass."""
    tables = []
    for name in (_EFLESH_SIGNALS, _EFLESH_STATES):
        with concerning(folder / name):
            tables.append(read_table(folder / name).numbers()[:, 1:])  # without the time
    signals, states = tables
    if len(signals) != len(states):
        raise InputError(
            f"{_EFLESH_SIGNALS} has {len(signals)} rows and {_EFLESH_STATES} {len(states)}: "
            "is one of them cut off?"
        )
    positions_mm = states[:, :2]
    one_pass = len(np.unique(positions_mm.round(2), axis=0))  # the robot's positions jitter
    split = None
    if len(signals) % one_pass == 0 and len(signals) > one_pass:
        split = np.where(np.arange(len(signals)) < len(signals) - one_pass, TRAIN, TEST)
    return {"signals": signals, "positions_mm": positions_mm, "split": split}
