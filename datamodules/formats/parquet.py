"""Parquet. It holds a table, so it is read to columns and not to channels."""

from pathlib import Path

import numpy as np

from _somatozoo import limits
from _somatozoo.errors import InputError


def read_columns(path: Path) -> list[tuple[str, np.ndarray | list[str]]]:
    """Return each column's name, and its numbers or its text."""
    import pyarrow as arrow
    from pyarrow import compute, parquet

    with parquet.ParquetFile(path) as file:
        limits.check_size(8 * file.metadata.num_rows * file.metadata.num_columns, limits.ARRAYS)
        table = file.read()
    columns: list[tuple[str, np.ndarray | list[str]]] = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        kind, is_a = column.type, arrow.types
        name = "" if name.startswith("__index_level_") else name  # pandas' own
        if is_a.is_timestamp(kind) or is_a.is_duration(kind):
            ticks = column.cast(arrow.int64())
            columns.append(
                (f"time_{kind.unit}", _numbers(compute.subtract(ticks, compute.min(ticks))))
            )
        elif is_a.is_floating(kind) or is_a.is_integer(kind) or is_a.is_boolean(kind):
            columns.append((name, _numbers(column)))
        elif is_a.is_list(kind) or is_a.is_large_list(kind) or is_a.is_fixed_size_list(kind):
            if len(compute.unique(compute.list_value_length(column))) != 1:
                raise InputError(f"the lists in the column '{name}' differ in length")
            values = _numbers(compute.list_flatten(column)).reshape(len(column), -1)
            columns += [(f"{name} {k}", each) for k, each in enumerate(values.T)]
        else:
            columns.append((name, ["" if x is None else str(x) for x in column.to_pylist()]))
    return columns


def _numbers(column: object) -> np.ndarray:
    return np.asarray(column).astype(float)
