"""Skin data as one table: a recording, snapshots with positions, or trials row by row."""

import logging
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from _somatozoo.names import TRIAL_COLUMNS
from datamodules.neighbours import places_held, same_place_mm
from datamodules.tables import Table
from datamodules.trial_table import TrialTable, rows_by, runs
from datamodules.trials import pad

log = logging.getLogger(__name__)

_ROWS_OF_A_RECORDING = 12  # at one position; fewer may be repeated snapshots
_STEADY = 0.25  # of the signals' range in the whole table

POSITION_NAMES = {
    "x_mm": ("x_mm", "x", "position_x_mm", "positions_mm_x", "positions_mm_0"),
    "y_mm": ("y_mm", "y", "position_y_mm", "positions_mm_y", "positions_mm_1"),
}
_NAMES = POSITION_NAMES | {
    "trial": tuple(name for name in TRIAL_COLUMNS if name != "slide"),
    "force_n": ("force_n", "force"),
}
_OTHER_LENGTH_UNITS = ("m", "cm", "um", "μm", "in")


def arrays_from_table(table: Table, rate_hz: float | None, channels: int | None) -> dict[str, Any]:
    sheet = TrialTable(table, _NAMES, channels)
    _check_position_columns(table)
    trials = _rows_of_each_trial(sheet)
    arrays = sheet.arrays(trials, rate_hz)
    samples = max(arrays["lengths"])
    arrays["signals"] = np.stack([pad(each, samples) for each in arrays["signals"]])
    if "x_mm" in sheet.columns:
        arrays["positions_mm"] = _positions_mm(sheet, trials)
    if "force_n" in sheet.columns:
        force_n = sheet.over_time(sheet.measured("force_n"))
        arrays["force_n"] = np.stack([pad(each, samples) for each in force_n])
    return arrays


def _positions_mm(sheet: TrialTable, trials: list[np.ndarray]) -> np.ndarray:
    """A measured position jitters within a trial, so its median is taken."""
    points_mm = sheet.table.values[:, [sheet.columns[name] for name in POSITION_NAMES]]
    for rows in trials:
        for row, axis in np.argwhere(~np.isfinite(points_mm[rows]).any(0)[None]):
            column = sheet.columns[[*POSITION_NAMES][axis]]
            raise InputError(f"{sheet.table.fault(rows[row], column)}, where a number is needed")
    if len(trials) == len(points_mm):
        return points_mm
    middles_mm = np.stack([np.nanmedian(points_mm[rows], 0) for rows in trials])
    for rows, middle_mm in zip(trials, middles_mm, strict=True):
        far = np.abs(points_mm[rows] - middle_mm) > 2 * same_place_mm(middles_mm)
        if far.any(1).mean() > 0.1:
            axis = int(far.sum(0).argmax())
            values = points_mm[:, axis]
            moved = rows[np.nan_to_num(np.abs(values[rows] - values[rows[0]])).argmax()]
            raise sheet.change([*POSITION_NAMES][axis], values, rows[0], moved)
    return middles_mm


def positions_in(table: Table) -> dict[str, np.ndarray]:
    """Return the `positions_mm` of a table with a row for each press."""
    _check_position_columns(table)
    columns = [c for each in POSITION_NAMES.values() if (c := table.find(*each)) is not None]
    return {"positions_mm": table.numbers(columns)} if columns else {}


def _check_position_columns(table: Table) -> None:
    names = set(table.names or ())
    has_x, has_y = (not names.isdisjoint(each) for each in POSITION_NAMES.values())
    if has_x != has_y:
        raise InputError("positions need both an x_mm and a y_mm column")
    if has_x and names & {"z_mm", "z"}:
        raise InputError(
            "there is a z column beside x and y. Positions are 2-D, along the surface: "
            "remove it, after unrolling the skin if it is curved"
        )
    for unit in _OTHER_LENGTH_UNITS:
        if {f"x_{unit}", f"y_{unit}"} <= names:
            raise InputError(f"x and y are in {unit}; give positions in millimetres, as x_mm, y_mm")


def _rows_of_each_trial(sheet: TrialTable) -> list[np.ndarray]:
    rows = np.arange(len(sheet.table.values))
    if "trial" in sheet.columns:
        return list(rows_by(sheet.labels("trial").tolist()).values())
    if "x_mm" not in sheet.columns:
        return [rows]
    # A robot's log. If the signals come and go at one place, its rows are presses over time.
    points_mm = np.stack([sheet.numbers(name) for name in POSITION_NAMES], 1)
    held = [
        own for own in runs(np.diff(places_held(points_mm))) if len(own) >= _ROWS_OF_A_RECORDING
    ]
    signals = np.nan_to_num(sheet.table.values[:, sheet.channels])
    span = np.ptp(np.quantile(signals, [0.01, 0.99], axis=0), axis=0).max()
    swings = [np.ptp(signals[own], axis=0).max() for own in held]
    if 2 * sum(map(len, held)) < len(rows) or np.median(swings) < _STEADY * span:
        return list(rows[:, None])
    log.info(
        "the position stays the same for many rows at a time, so these are read as %d presses "
        "over time, without the %d rows between them. A column 'trial' can number them otherwise",
        *(len(held), len(rows) - sum(map(len, held))),
    )
    return held
