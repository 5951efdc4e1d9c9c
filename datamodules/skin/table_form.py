"""Skin data as one table: a recording, snapshots with positions, or trials row by row."""

from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from datamodules.tables import Table
from datamodules.trial_table import TrialTable, rows_by
from datamodules.trials import pad

_ROWS_OF_A_RECORDING = 12  # at one position; fewer may be repeated snapshots

_NAMES = {
    "x_mm": ("x_mm", "x", "position_x_mm", "positions_mm_x", "positions_mm_0"),
    "y_mm": ("y_mm", "y", "position_y_mm", "positions_mm_y", "positions_mm_1"),
    "trial": ("trial", "press", "trial_id", "press_id", "trial_number", "press_number"),
    "force_n": ("force_n", "force"),
}
_OTHER_LENGTH_UNITS = ("m", "cm", "um", "μm", "in")


def arrays_from_table(table: Table, rate_hz: float | None, channels: int | None) -> dict[str, Any]:
    sheet = TrialTable(table, _NAMES, channels)
    _check_position_columns(sheet)
    trials = _rows_of_each_trial(sheet)
    arrays, samples = sheet.arrays(trials, rate_hz), max(map(len, trials))
    arrays["signals"] = np.stack([pad(each, samples) for each in arrays["signals"]])
    if "x_mm" in sheet.columns:
        axes = [sheet.once_a_trial(name, sheet.numbers(name), trials) for name in ("x_mm", "y_mm")]
        arrays["positions_mm"] = np.stack(axes, 1)
    if "force_n" in sheet.columns:
        force_n = sheet.numbers("force_n")
        arrays["force_n"] = np.stack([pad(force_n[rows], samples) for rows in trials])
    return arrays


def _check_position_columns(sheet: TrialTable) -> None:
    names = set(sheet.table.names or ())
    if ("x_mm" in sheet.columns) != ("y_mm" in sheet.columns):
        raise InputError("positions need both an x_mm and a y_mm column")
    if "x_mm" in sheet.columns and names & {"z_mm", "z"}:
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
    places = 1 + np.diff([sheet.numbers("x_mm"), sheet.numbers("y_mm")]).any(0).sum()
    if len(rows) >= _ROWS_OF_A_RECORDING * places:
        raise InputError(
            f"the position stays the same for {len(rows) / places:.0f} rows at a time, so these "
            "look like presses recorded over time. Add a column 'trial' that numbers the presses "
            "(or, if they are snapshots, the rows)"
        )
    return list(rows[:, None])
