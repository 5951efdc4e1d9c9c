"""A table's values, names and lines."""

import itertools
import math
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from _somatozoo.errors import InputError, parsing
from datamodules.tables.cells import GROUPED_NUMBER, DecimalMarks, Row, as_typed, cell_value
from datamodules.tables.header import find_header
from datamodules.tables.names import normalise_name
from datamodules.tables.rows import ROWS_TO_INSPECT, filled_rows


@dataclass(frozen=True)
class Table:
    names: list[str] | None  # from the header, as `normalise_name` leaves them
    values: np.ndarray  # [row, column]; NaN where a cell is empty or text
    text: dict[tuple[int, int], str]  # the cells that are text, by (row, column)
    lines: np.ndarray  # each row's line in the file

    def find(self, *names: str) -> int | None:
        """The column with one of these names."""
        found = [index for index, name in enumerate(self.names or ()) if name in names]
        if len(found) > 1:
            raise InputError(f"columns {found[0] + 1} and {found[1] + 1} both mean '{names[0]}'")
        return found[0] if found else None

    def numbers(self, columns: Sequence[int] | None = None) -> np.ndarray:
        """These columns (default: all), which must hold finite numbers only."""
        columns = range(self.values.shape[1]) if columns is None else columns
        values = self.values[:, columns]
        if not np.isfinite(values).all():
            row, index = np.argwhere(~np.isfinite(values))[0].tolist()
            cell = self.text.get((row, columns[index]))
            found = "infinite" if np.isinf(values[row, index]) else "empty or NaN"
            hint = ""
            if cell and GROUPED_NUMBER.fullmatch(cell):
                hint = "; save it without thousands separators"
            elif cell and not self.names and len(values) < values.shape[1]:
                hint = ". Is each row a channel? It must be a sample"
            raise InputError(
                f"line {self.lines[row]}, column {columns[index] + 1} is "
                f"{repr(cell[:40]) if cell else found}, where a number is needed{hint}"
            )
        return values

    def labels(self, column: int) -> list[str]:
        """A column of names or numbers, as text."""
        labels = []
        for row, value in enumerate(self.values[:, column].tolist()):
            if math.isnan(value) and (row, column) not in self.text:
                raise InputError(f"line {self.lines[row]}, column {column + 1} is empty or NaN")
            labels.append(self.text.get((row, column), f"{value:.15g}"))
        return as_typed(labels)

    def remarks(self) -> set[int]:
        """The named columns of text with no number in them."""
        numberless = np.isnan(self.values).all(0)
        return {
            column
            for (_, column), cell in self.text.items()
            if self.names and numberless[column] and not GROUPED_NUMBER.fullmatch(cell)
        }


def read_table(path: Path) -> Table:
    """Read a table with or without a header, below any title rows."""
    with parsing("table"):
        filled, delimiter = filled_rows(path)
        top = list(itertools.islice(filled, ROWS_TO_INSPECT))
        header, first, width = find_header(top)
        return _parse(itertools.chain(top[first:], filled), header, width, delimiter)


def _parse(rows: Iterable[Row], header: list[str] | None, width: int, delimiter: str) -> Table:
    values, lines = array("d"), array("q")
    text: dict[tuple[int, int], str] = {}
    marks = DecimalMarks()
    for line, cells in rows:
        if cells[0].lstrip().startswith("#") and len(cells) != width:
            continue
        if len(cells) < width or "".join(cells[width:]).strip():
            cause = ": is the file cut off?" if len(cells) < width else ""
            raise InputError(f"line {line} has {len(cells)} values, other lines {width}{cause}")
        cells = cells[:width]
        joined = "".join(cells)
        try:
            if "_" in joined:
                raise ValueError
            values.extend([float(cell) for cell in cells])
            marks.point = marks.point or "." in joined
        except ValueError:
            for column, cell in enumerate(cells):
                number = cell_value(cell)
                values.append(math.nan if number is None else number)
                if number is None:
                    text[len(lines), column] = cell.strip()
                else:
                    marks.note(cell.strip(), line)
        lines.append(line)
    marks.check(delimiter)

    table = np.array(values).reshape(-1, width)
    names = None if header is None else [normalise_name(name) for name in header]
    # Margins, and delimiters at the ends of lines, leave columns with nothing in them.
    used = ~np.isnan(table).all(0)
    used[[column for _, column in text]] = True
    used |= [bool(name) for name in names] if names else False
    if not used.any():
        raise InputError("every value is empty or NaN")
    kept = slice(int(used.argmax()), width - int(used[::-1].argmax()))
    text = {(row, column - kept.start): cell for (row, column), cell in text.items()}
    return Table(names and names[kept], table[:, kept], text, np.array(lines))
