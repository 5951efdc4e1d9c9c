"""A list of names or numbers, such as the trials' labels."""

import csv
import re
from collections.abc import Collection
from pathlib import Path

from _somatozoo import limits
from _somatozoo.errors import parsing
from _somatozoo.names import normalise_name
from datamodules.formats import format_of
from datamodules.tables.cells import as_typed
from datamodules.tables.rows import NO_DELIMITER, filled_rows

_MOST_TITLES = 20


def read_words(path: Path, headings: Collection[str]) -> list[str]:
    """The column below one of `headings`; or else the file's one row, or its last column."""
    with parsing("list"):
        if format_of(path) == "xlsx":
            rows = [cells for _, cells in filled_rows(path).rows]
        else:
            rows = _text_rows(limits.read_text(path), headings)
    rows = [[cell.strip() for cell in cells] for cells in rows]
    rows = [[cell] for cell in rows[0] if cell] if len(rows) == 1 else rows
    for index, cells in enumerate(rows[:_MOST_TITLES]):
        for column, cell in enumerate(cells):
            if normalise_name(cell) in headings:
                below = ["".join(row[column : column + 1]) for row in rows[index + 1 :]]
                if not (index and cell in below):  # or else it is a class called 'texture'
                    return as_typed(below)
    is_numbered = len(rows) > 1 and all(row[0] == str(k) for k, row in enumerate(rows[1:]))
    rows = rows[1:] if is_numbered and len(rows[-1]) > 1 else rows  # pandas' header, ',0'
    return as_typed([[cell for cell in row if cell][-1] for row in rows if any(row)])


def _text_rows(text: str, headings: Collection[str]) -> list[list[str]]:
    """In a column, a comma is part of a name; unless a header or row numbers say otherwise."""
    lines = [line.rstrip(" ,;\t") for line in text.rstrip("\x1a").splitlines()]
    lines = [line for line in lines if line.strip(' ,;\t"')]
    top = [re.split(r"[,;\t]", line) for line in lines[:_MOST_TITLES]]
    has_columns = (
        len(lines) == 1
        or any(len(cells) > 1 and normalise_name(c) in headings for cells in top for c in cells)
        or all(re.match(rf"{k}[,;\t]", line) for k, line in enumerate(lines[1:]))
    )
    marks = [mark for mark in ";\t," if has_columns and any(mark in line for line in lines)]
    if not marks:
        lines = [line.lstrip(" ,;\t") for line in lines]
    return list(csv.reader(lines, delimiter=[*marks, NO_DELIMITER][0], skipinitialspace=True))
