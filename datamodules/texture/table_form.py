"""Texture data as one table: a slide, or several trials row by row."""

import dataclasses
from collections import defaultdict
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from datamodules.clock import bookkeeping_columns, rate_from_times
from datamodules.tables import Table
from datamodules.texture.slides import Slides, from_arrays

LABEL_COLUMNS = ("label", "labels", "class", "texture", "material")

# Any column that is none of these, nor a time or an index, is a channel.
_NAMES = {
    "labels": LABEL_COLUMNS,
    "trial": ("trial", "slide", "trial_id"),
    "split": ("split",),
    "rate_hz": ("rate_hz",),
}
_FABRICSLIDE_TAXELS = [f"channel{taxel}" for taxel in range(1, 17)]
_FABRICSLIDE_HEADER = ["timestamp", "proximity1", "proximity2", *_FABRICSLIDE_TAXELS]


def is_fabricslide(table: Table) -> bool:
    return set(_FABRICSLIDE_HEADER) <= set(table.names or ())


def slides_from_table(table: Table, rate_hz: float | None, channels: int | None) -> Slides:
    """`channels`, if known, helps to spot an unnamed time or index column."""
    if fabricslide := is_fabricslide(table):
        names = ["time_ms" if name == "timestamp" else name for name in table.names or ()]
        table = dataclasses.replace(table, names=names)
    found = {name: table.find(*spellings) for name, spellings in _NAMES.items()}
    columns = {name: column for name, column in found.items() if column is not None}
    clocks = bookkeeping_columns(table, None if columns else channels)
    other = {*columns.values(), *clocks}
    kept = [column for column in range(table.values.shape[1]) if column not in other]
    if fabricslide:
        kept = [
            column for taxel in _FABRICSLIDE_TAXELS if (column := table.find(taxel)) is not None
        ]
    if not kept:
        raise InputError("no column is left for the signals")
    signals = table.numbers(kept)

    texts = {
        name: np.array(table.labels(columns[name]))
        for name in ("labels", "split")
        if name in columns
    }
    trials = _rows_of_each_trial(table, columns.get("trial"), texts.get("labels"))
    trials = [_without_doubles(rows, table.values[:, clocks], signals) for rows in trials]
    for name, values in texts.items():
        for rows in trials:
            if (changed := values[rows] != values[rows[0]]).any():
                raise InputError(
                    f"line {table.lines[rows[changed.argmax()]]}: the {name.rstrip('s')} changes "
                    "within a trial; a column 'trial' tells trials apart"
                )
    arrays: dict[str, Any] = {
        "signals": [signals[rows] for rows in trials],
        "lengths": [len(rows) for rows in trials],
        "rate_hz": table.numbers([columns["rate_hz"]])
        if "rate_hz" in columns
        else rate_from_times(table, trials),
        "remove_offset": fabricslide,
        **{name: values[[rows[0] for rows in trials]] for name, values in texts.items()},
    }
    channel_names = table.names and [table.names[column] for column in kept]
    return dataclasses.replace(from_arrays(arrays, rate_hz), channel_names=channel_names)


def _rows_of_each_trial(
    table: Table, trial_column: int | None, labels: np.ndarray | None
) -> list[np.ndarray]:
    """Trials may be numbered afresh in each class."""
    if trial_column is None:
        return [np.arange(len(table.values))]
    rows = defaultdict(list)
    for row, trial in enumerate(table.labels(trial_column)):
        rows[trial, None if labels is None else labels[row]].append(row)
    longer = {trial: label for (trial, label), own in rows.items() if len(own) > 1}
    for (trial, label), own in rows.items():
        if len(own) == 1 and trial in longer:  # a slip of the pen, not a trial of one sample
            raise InputError(
                f"line {table.lines[own[0]]}: this row alone of trial {trial} is labelled "
                f"'{label}', where others have '{longer[trial]}'"
            )
    return [np.array(own) for own in rows.values()]


def _without_doubles(rows: np.ndarray, times: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Drop samples that were logged twice.

    If a repeated time ever comes with new values, the clock is merely coarse and all rows stay.
    """
    repeated = (np.diff(times[rows], axis=0) == 0).any(1)
    if not repeated.any() or np.diff(signals[rows], axis=0)[repeated].any():
        return rows
    return rows[np.r_[True, ~repeated]]
