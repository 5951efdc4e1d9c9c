"""A table's values, names and lines."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from _somatozoo.errors import InputError
from datamodules.tables.cells import GROUPED_NUMBER, as_typed


class Tear(NamedTuple):
    """A line that is no whole row."""

    row: int  # before which it stood
    samples: int  # how many it seems to have held
    fault: str


@dataclass(frozen=True)
class Table:
    names: list[str] | None  # from the header, as `normalise_name` leaves them
    values: np.ndarray  # [row, column]; NaN where a cell is empty or text
    text: dict[tuple[int, int], str]  # the cells that are text, by (row, column)
    lines: np.ndarray  # each row's line in the file
    written: dict[int, list[str]] = field(default_factory=dict)  # columns of labels, as typed
    tears: Sequence[Tear] = ()
    repairs: Sequence[str] = ()  # what was put right in reading it
    format: str = "table"
    units: list[str] | None = None
    rate_hz: float | None = None  # where the file states one apart from its columns
    times_s: np.ndarray | None = None  # each row's stamp, where that is no column
    row_word: str = "line"  # for messages

    def place(self, row: int) -> str:
        return f"{self.row_word} {self.lines[row]}"

    def whole_rows(self) -> "Table":
        """Return the table without complaint of its torn lines, which the caller deals with."""
        return dataclasses.replace(self, tears=())

    def top(self, rows: int) -> "Table":
        written = {column: cells[:rows] for column, cells in self.written.items()}
        return dataclasses.replace(
            self, values=self.values[:rows], lines=self.lines[:rows], written=written
        )

    def find(self, *names: str) -> int | None:
        """The column with one of these names."""
        found = [index for index, name in enumerate(self.names or ()) if name in names]
        if len(found) > 1:
            raise InputError(f"columns {found[0] + 1} and {found[1] + 1} both mean '{names[0]}'")
        return found[0] if found else None

    def numbers(self, columns: Sequence[int] | None = None) -> np.ndarray:
        """These columns (default: all), which must hold finite numbers only."""
        for tear in self.tears:
            raise InputError(tear.fault)
        columns = range(self.values.shape[1]) if columns is None else columns
        values = self.values[:, columns]
        if not np.isfinite(values).all():
            row, index = np.argwhere(~np.isfinite(values))[0].tolist()
            hint = ""
            if self.text and not self.names and len(values) < values.shape[1]:
                hint = ". Is each row a channel? It must be a sample"
            raise InputError(f"{self.fault(row, columns[index])}, where a number is needed{hint}")
        return values

    def fault(self, row: int, column: int) -> str:
        """Say where a cell is, and what it holds in place of a sound value."""
        value, cell = self.values[row, column], self.text.get((row, column))
        found = (
            "empty or NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"{value:g}"
        )
        return f"{self.place(row)}, column {column + 1} is {repr(cell[:40]) if cell else found}"

    def labels(self, column: int, may_be_empty: bool = False) -> list[str]:
        """A column of names or numbers, as text."""
        labels, written = [], self.written.get(column)
        for row, value in enumerate(self.values[:, column].tolist()):
            if not math.isnan(value) or (row, column) in self.text:
                labels.append(
                    written[row] if written else self.text.get((row, column), f"{value:.15g}")
                )
            elif may_be_empty:
                labels.append("")
            else:
                raise InputError(self.fault(row, column))
        return as_typed(labels)

    def remarks(self) -> set[int]:
        """The named columns of text with no number in them."""
        numberless = np.isnan(self.values).all(0)
        return {
            column
            for (_, column), cell in self.text.items()
            if self.names and numberless[column] and not GROUPED_NUMBER.fullmatch(cell)
        }
