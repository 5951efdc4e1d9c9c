"""Tables whose numbers carry their unit, or that have a row for each single value."""

import dataclasses
import re

import numpy as np

from _somatozoo.names import named_clocks, normalise_name, seconds_per_tick, speaks_of_time
from datamodules.tables.cells import WITH_UNIT, cell_value
from datamodules.tables.table import Table

_CHANNEL_COLUMNS = re.compile(r"(sensor|channel|ch|taxel|electrode)(_?(id|name|no|number))?")
_VALUE_COLUMNS = re.compile(r"(value|reading|signal|shift|wavelength)(_[^\W_]{1,3})?")


def without_units(table: Table) -> Table:
    """Read cells such as '0.01 s' in a clock, and in the channels if no other has numbers.

    Beside plain numbers, a column such as '50 mm' is a remark.
    """
    names, width = table.names and list(table.names), table.values.shape[1]
    units, middle = {}, len(table.values) // 2
    for column in range(width):
        found = WITH_UNIT.fullmatch(table.text.get((middle, column), ""))
        if found and column not in table.written and np.isnan(table.values[:, column]).all():
            units[column] = found[2]
    clocks = {c for c, name in enumerate(names or ()) if speaks_of_time(name)}
    if len({*units, *clocks, *table.written, *named_clocks(names or [])}) < width:
        units = {column: unit for column, unit in units.items() if column in clocks}
    if not units:
        return table
    values, text = table.values.copy(), {}
    for place, cell in table.text.items():
        found = WITH_UNIT.fullmatch(cell)
        if found and found[2] == units.get(place[1]) and (x := cell_value(found[1])) is not None:
            values[place] = x
        else:
            text[place] = cell
    for column in clocks & units.keys():
        if names and seconds_per_tick(timed := normalise_name(f"time {units[column]}")):
            names[column] = timed
    stated = [units.get(c, unit) for c, unit in enumerate(table.units or [""] * width)]
    return dataclasses.replace(table, names=names, values=values, text=text, units=stated)


def widened(table: Table) -> Table:
    """Give each sensor a column, if the rows are 'time, sensor, value' with the sensors in turn."""
    names = table.names or []
    keys, readings = (
        [c for c, name in enumerate(names) if each.fullmatch(name)]
        for each in (_CHANNEL_COLUMNS, _VALUE_COLUMNS)
    )
    if len(keys) != 1 or len(readings) != 1:
        return table
    sensors, firsts, numbers, counts = np.unique(table.labels(keys[0], True), True, True, True)
    # A garbled name is no sensor's. Its value is missing, and is named as such.
    order = [k for k in firsts.argsort() if 2 * counts[k] > counts.max()]
    if len(order) < 2 or counts.max() < 3:
        return table
    columns = np.full(len(sensors), -1)
    columns[order] = range(len(order))
    rows = np.flatnonzero(columns[numbers] >= 0)
    column = columns[numbers[rows]]
    if (np.diff(column) == 0).mean() > 0.5:  # one sensor's whole recording after another's
        by_sensor = np.argsort(column, kind="stable")
        rows, column = rows[by_sensor], column[by_sensor]
        sample = np.arange(len(rows)) - np.searchsorted(column, column)
    else:
        sample = np.r_[0, np.cumsum(np.diff(column) <= 0)]
    heads = rows[np.unique(sample, return_index=True)[1]]
    values = np.full((len(heads), len(order)), np.nan)
    values[sample, column] = table.values[rows, readings[0]]
    kept = [c for c in range(len(names)) if c not in (*keys, *readings)]
    new_row = {old: new for new, old in enumerate(heads.tolist())}
    titles = [normalise_name(f"{names[keys[0]]} " * s.isdecimal() + s) for s in sensors[order]]
    units = table.units or [""] * len(names)
    return dataclasses.replace(
        table,
        names=[names[c] for c in kept] + titles,
        values=np.column_stack([table.values[heads][:, kept], values]),
        text={
            (new_row[row], kept.index(c)): cell
            for (row, c), cell in table.text.items()
            if row in new_row and c in kept
        },
        lines=table.lines[heads],
        written={kept.index(c): [own[row] for row in heads] for c, own in table.written.items()},
        tears=(),
        repairs=[*table.repairs, *(each.fault.partition(":")[0] for each in table.tears)],
        units=[units[c] for c in kept] + [units[readings[0]]] * len(order),
    )
