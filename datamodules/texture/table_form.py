"""Labelled signals as one table: one trial, or several row by row."""

import dataclasses
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from datamodules.arrays import LABEL_COLUMNS
from datamodules.tables import Table
from datamodules.trial_arrays import GENERAL, Form, trials_from
from datamodules.trial_table import TrialTable, rows_by
from datamodules.trials import Trials

_NAMES = {"label": LABEL_COLUMNS, "trial": ("trial", "slide", "trial_id")}
_FABRICSLIDE_TAXELS = [f"channel{taxel}" for taxel in range(1, 17)]
_FABRICSLIDE_HEADER = ["timestamp", "proximity1", "proximity2", *_FABRICSLIDE_TAXELS]


def is_fabricslide(table: Table) -> bool:
    return set(_FABRICSLIDE_HEADER) <= set(table.names or ())


def slides_from_table(
    table: Table, rate_hz: float | None, channels: int | None, form: Form
) -> Trials:
    """`channels`, if known, helps to spot an unnamed time or index column."""
    if fabricslide := is_fabricslide(table):
        names = ["time_ms" if name == "timestamp" else name for name in table.names or ()]
        table = dataclasses.replace(table, names=names)
    targets = [name for name in table.names or () if name.startswith("target") and form is GENERAL]
    more = {"groups": ("group", "groups")} if form is GENERAL else {}
    sheet = TrialTable(table, {**_NAMES, **more, **{name: (name,) for name in targets}}, channels)
    if fabricslide:
        sheet.channels = [names.index(taxel) for taxel in _FABRICSLIDE_TAXELS]
    labels = sheet.labels("label") if "label" in sheet.columns else None
    times, signals = table.values[:, sheet.clocks], table.numbers(sheet.channels)
    trials = [_without_doubles(rows, times, signals) for rows in _rows_of_each_trial(sheet, labels)]
    own: dict[str, Any] = {
        "labels": None if labels is None else sheet.once_a_trial("the label", labels, trials),
        "remove_offset": fabricslide,
    }
    if "groups" in sheet.columns:
        own["groups"] = sheet.once_a_trial("the group", sheet.labels("groups"), trials)
    if targets:
        values = np.stack([sheet.numbers(name) for name in targets], 1)
        steady = all((values[rows] == values[rows[0]]).all() for rows in trials)
        own["targets"] = (
            values[[rows[0] for rows in trials]] if steady else [values[rows] for rows in trials]
        )
        own["target_names"] = [name.removeprefix("target_") for name in targets]
    return trials_from(sheet.arrays(trials, rate_hz) | own, form, rate_hz)


def _rows_of_each_trial(sheet: TrialTable, labels: np.ndarray | None) -> list[np.ndarray]:
    """Trials may be numbered afresh in each class."""
    if "trial" not in sheet.columns:
        return [np.arange(len(sheet.table.values))]
    trials = sheet.labels("trial").tolist()
    classes = [None] * len(trials) if labels is None else labels.tolist()
    rows = rows_by(list(zip(trials, classes, strict=True)))
    longer = {trial: label for (trial, label), own in rows.items() if len(own) > 1}
    for (trial, label), own in rows.items():
        if len(own) == 1 and trial in longer:  # a slip of the pen, not a trial of one sample
            raise InputError(
                f"line {sheet.table.lines[own[0]]}: this row alone of trial {trial} is labelled "
                f"'{label}', where others have '{longer[trial]}'"
            )
    return list(rows.values())


def _without_doubles(rows: np.ndarray, times: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Drop samples that were logged twice.

    If a repeated time ever comes with new values, the clock is merely coarse and all rows stay.
    """
    repeated = (np.diff(times[rows], axis=0) == 0).any(1)
    if not repeated.any() or np.diff(signals[rows], axis=0)[repeated].any():
        return rows
    return rows[np.r_[True, ~repeated]]
