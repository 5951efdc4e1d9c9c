"""Labelled signals as one table: one trial, or several row by row."""

import dataclasses
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from _somatozoo.names import LABEL_COLUMNS
from datamodules.tables import Table
from datamodules.trial_arrays import GENERAL, Form, trials_from
from datamodules.trial_table import TrialTable, rows_by, runs
from datamodules.trials import Trials

_NAMES = {"label": LABEL_COLUMNS, "trial": ("trial", "slide", "trial_id")}
_SHORTEST_RUN = 4  # rows with one label; shorter runs are snapshots that happen to be alike
_FABRICSLIDE_TAXELS = [f"channel{taxel}" for taxel in range(1, 17)]
_FABRICSLIDE_HEADER = ["timestamp", "proximity1", "proximity2", *_FABRICSLIDE_TAXELS]


def is_fabricslide(table: Table) -> bool:
    return set(_FABRICSLIDE_HEADER) <= set(table.names or ())


def slides_from_table(
    table: Table, rate_hz: float | None, channels: int | None, form: Form, source: object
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
    continuous = "trial" not in sheet.columns
    labels = sheet.labels("label", may_be_empty=continuous) if "label" in sheet.columns else None
    times, signals = table.values[:, sheet.clocks], table.values[:, sheet.channels]
    trials = [_without_doubles(rows, times, signals) for rows in _rows_of_each_trial(sheet, labels)]
    arrays = sheet.arrays(trials, rate_hz)
    own: dict[str, Any] = {
        "labels": None if labels is None else sheet.once_a_trial("the label", labels, trials),
        "remove_offset": fabricslide,
    }
    if "groups" in sheet.columns:
        own["groups"] = sheet.once_a_trial("the group", sheet.labels("groups"), trials)
    if targets:
        values = np.stack([sheet.measured(name) for name in targets], 1)
        over_time = zip(*map(sheet.over_time, values.T), strict=True)
        steady = all((values[rows] == values[rows[0]]).all() for rows in trials)
        own["targets"] = (
            values[[rows[0] for rows in trials]]
            if steady
            else [np.stack(each, 1) for each in over_time]
        )
        own["target_names"] = [name.removeprefix("target_") for name in targets]
    if not form.snapshots and len(trials) > 1 and max(arrays["lengths"]) == 1 and continuous:
        raise InputError(
            "the label changes from row to row, so these are snapshots, which "
            "general/classifier takes. For trials over time, add a column 'trial'"
        )
    return trials_from(arrays | own, form, rate_hz, source)


def labels_in(table: Table) -> dict[str, Any]:
    """Return the `labels` and `targets` of a table with a row for each trial."""
    arrays: dict[str, Any] = {}
    column = table.find(*LABEL_COLUMNS, "trial_type")
    if column is None:
        column = table.find("gesture", "condition", "event", "object", "surface")
    if column is not None:
        arrays["labels"] = table.labels(column)
    names = table.names or []
    if targets := [k for k, name in enumerate(names) if name.startswith("target")]:
        arrays["targets"] = table.numbers(targets)
        arrays["target_names"] = [names[k].removeprefix("target_") for k in targets]
    return arrays


def _rows_of_each_trial(sheet: TrialTable, labels: np.ndarray | None) -> list[np.ndarray]:
    """Trials may be numbered afresh in each class."""
    if "trial" not in sheet.columns:
        return (
            [np.arange(len(sheet.table.values))]
            if labels is None
            else _labelled_runs(sheet, labels)
        )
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


def _labelled_runs(sheet: TrialTable, labels: np.ndarray) -> list[np.ndarray]:
    """In a continuous recording, each stretch with one label is a trial."""
    found = [rows for rows in runs(labels[1:] != labels[:-1]) if labels[rows[0]]]
    if not found:
        raise InputError("the column of labels is empty")
    if len(found) > 1 and np.median([len(rows) for rows in found]) < _SHORTEST_RUN:
        return [row for rows in found for row in rows[:, None]]  # snapshots
    for rows in found:
        if len(rows) == 1 < len(found):  # a slip of the pen, not a trial of one sample
            raise sheet.change("the label", labels, rows[0] - 1 if rows[0] else 1, rows[0])
    return found


def _without_doubles(rows: np.ndarray, times: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Drop samples that were logged twice.

    If a repeated time ever comes with new values, the clock is merely coarse and all rows stay.
    """
    repeated = (np.diff(times[rows], axis=0) == 0).any(1)
    if not repeated.any() or np.diff(signals[rows], axis=0)[repeated].any():
        return rows
    return rows[np.r_[True, ~repeated]]
