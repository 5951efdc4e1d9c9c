"""The one reader of tables: CSV and its relatives, and .xlsx."""

import csv
import itertools
import logging
import math
import re
import unicodedata
import warnings
from array import array
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo import limits
from _somatozoo.errors import InputError, parsing
from datamodules.formats import format_of

log = logging.getLogger(__name__)

Row = tuple[int, list[str]]  # the line number, and the cells

_ROWS_TO_INSPECT = 200
_BYTES_PER_CELL = 8
_NO_DELIMITER = "\x1f"  # for lines that are one cell each
# What Cyrillic, Greek or East Asian text looks like in the Western code page.
_GARBLED = re.compile(r"[\x80-\xffƒ‚„†‡•—–‘’“”™šžœŠŽŒ\ufffd]{3}")
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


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
            raise InputError(
                f"line {self.lines[row]}, column {columns[index] + 1} is "
                f"{repr(cell[:40]) if cell else found}, where a number is needed"
            )
        return values

    def labels(self, column: int) -> list[str]:
        """A column of names or numbers, as text."""
        labels = []
        for row, value in enumerate(self.values[:, column].tolist()):
            if math.isnan(value) and (row, column) not in self.text:
                raise InputError(f"line {self.lines[row]}, column {column + 1} is empty or NaN")
            labels.append(self.text.get((row, column), f"{value:.15g}"))
        return _as_typed(labels)

    def remarks(self) -> set[int]:
        """The named columns of text with no number in them."""
        numberless = np.isnan(self.values).all(0)
        return {column for _, column in self.text if self.names and numberless[column]}


def _as_typed(labels: list[str]) -> list[str]:
    """An accent may be stored within its letter, or after it."""
    composed = {label: unicodedata.normalize("NFC", label) for label in labels}
    if garbled := next(filter(_GARBLED.search, composed), None):
        log.warning("'%s' seems to be in another code page; save the file as UTF-8", garbled)
    return [composed[label] for label in labels]


def normalise_name(name: str) -> str:
    """' Time (s)' and 'time_s' are one name."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def read_table(path: Path) -> Table:
    """Read a table with or without a header, below any title rows."""
    with parsing("table"):
        filled, delimiter = _filled_rows(path)
        top = list(itertools.islice(filled, _ROWS_TO_INSPECT))
        header, first, width = _find_header(top)
        return _parse(itertools.chain(top[first:], filled), header, width, delimiter)


def read_words(path: Path, headings: Collection[str]) -> list[str]:
    """A list of names or numbers, in one column or one row, with or without one of `headings`."""
    numbered = False
    with parsing("list"):
        if format_of(path) == "xlsx":
            rows = [cells for _, cells in _filled_rows(path)[0]]
        else:
            lines = limits.read_text(path).rstrip("\x1a").splitlines()
            lines = [line.strip(" ,;\t") for line in lines if line.strip(" ,;\t")]
            # In a column, a comma is part of a name; unless the rows are numbered, as by pandas.
            numbered = len(lines) > 1 and all(
                re.match(rf"{k}[,;\t]", line) for k, line in enumerate(lines[1:])
            )
            lines = lines[1:] if numbered else lines
            marks = ";\t," if len(lines) == 1 or numbered else ""
            delimiter = next((mark for mark in marks if lines and mark in lines[-1]), _NO_DELIMITER)
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    rows = [[cell.strip() for cell in cells if cell.strip()] for cells in rows]
    words = rows[0] if len(rows) == 1 and not numbered else [row[-1] for row in rows if row]
    return _as_typed(words[1:] if words and normalise_name(words[0]) in headings else words)


def _filled_rows(path: Path) -> tuple[Iterator[Row], str]:
    """The rows that are not empty, and their delimiter."""
    if format_of(path) == "xlsx":
        rows, delimiter = _sheet_rows(path), ""
    else:
        rows, delimiter = _text_rows(limits.read_text(path))
    return (row for row in rows if any(cell.strip() for cell in row[1])), delimiter


def _sheet_rows(path: Path) -> Iterator[Row]:
    import openpyxl

    with path.open("rb") as file, parsing("workbook"), warnings.catch_warnings(action="ignore"):
        limits.check_archive(path, limits.TEXT)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: rows for sheet in book.worksheets if (rows := _cells(sheet))}
    if len(sheets) > 1:  # the others may be notes
        sheets = {title: rows for title, rows in sheets.items() if _has_numbers(rows)} or sheets
    if len(sheets) > 1:
        raise InputError(f"the sheets {', '.join(sheets)} all hold a table; one is needed")
    rows = next(iter(sheets.values()), [])
    width = max((len(cells) for _, cells in rows), default=0)
    limits.check_size(len(rows) * width * _BYTES_PER_CELL, limits.TEXT)
    return ((line, cells + [""] * (width - len(cells))) for line, cells in rows)


def _cells(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # some writers state the wrong ones
    rows, count = [], 0
    for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        count += max(len(cells), 100 * (not cells))  # a row number alone can ask for many
        limits.check_size(count * _BYTES_PER_CELL, limits.TEXT)
        if any(cell is not None for cell in cells):
            rows.append((line, ["" if cell is None else str(cell) for cell in cells]))
    return rows


def _has_numbers(rows: list[Row]) -> bool:
    """Whether a quarter of its cells are numbers, and more than a few."""
    cells = [cell for _, row in rows[:_ROWS_TO_INSPECT] for cell in row if cell.strip()]
    numbers = sum(cell_value(cell) is not None for cell in cells)
    return numbers > 4 and 4 * numbers >= len(cells)


def _text_rows(text: str) -> tuple[Iterator[Row], str]:
    lines = re.split(r"\r\n|\r|\n", text.rstrip("\x1a"))
    # The last lines are data; the first may be a title with any punctuation.
    tail = [line.strip(" ") for line in lines[-_ROWS_TO_INSPECT:] if re.search(r"\d", line)][-9:]
    for delimiter in ";\t|,":
        if 2 * sum(delimiter in line for line in tail) > len(tail):
            break
    else:
        delimiter = " "
    if delimiter == "," and all(re.fullmatch(r"([-+.,\deE]*\d +)+[-+.,\deE]+", t) for t in tail):
        delimiter = " "  # spaces between numbers that have decimal commas
    if _is_one_column(lines):
        delimiter = _NO_DELIMITER
    elif delimiter == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, cells) for cells in reader), delimiter


def _is_one_column(lines: list[str]) -> bool:
    """'12,5' may be two columns. One name above it, a bare '13', or a '0,05' says otherwise."""
    first, *others = [line.strip() for line in lines[:_ROWS_TO_INSPECT] if line.strip()] or [""]
    has_name = cell_value(first) is None
    cells = others if has_name else [first, *others]
    if not cells or not all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", c) for c in cells):
        return False
    if has_name:
        return "," not in first
    return sum("," not in cell for cell in cells) > 1 or any(re.search(r",0\d", c) for c in cells)


def cell_value(cell: str) -> float | None:
    """The cell's value: NaN if it is empty, None if it is text."""
    cell = cell.strip().replace("−", "-")
    if "_" in cell:  # float() would read the name 1_2 as twelve
        return None
    try:
        return float(cell.replace(",", ".") if _COMMA_NUMBER.fullmatch(cell) else cell or "nan")
    except ValueError:
        return None


def _is_data(cells: list[str], last: list[str]) -> bool:
    """Mostly numbers, or numbers just where the `last` row has them, beside its labels."""
    kinds = [[cell_value(cell) is None for cell in row] for row in (cells, last)]
    if kinds[0] == kinds[1] and any(
        cell.strip() and cell_value(cell) is not None for cell in cells
    ):
        return True
    numeric = [cell_value(cell) is not None for cell in cells if cell.strip()]
    return 2 * sum(numeric) > len(numeric) or (len(numeric) == len(cells) == 2 and numeric[1])


def _find_header(rows: list[Row]) -> tuple[list[str] | None, int, int]:
    """The header if there is one, the index of the first data row, and the table's width."""
    last = rows[-1][1] if rows else []
    widths = Counter(len(cells) for _, cells in rows if _is_data(cells, last))
    if not widths:
        raise InputError("the file holds no rows of numbers" if rows else "the file is empty")
    width = widths.most_common(1)[0][0]
    first = next(
        index
        for index, (_, cells) in enumerate(rows)
        # 'Rate;100' above a wider table is a title row.
        if _is_data(cells, last) and (len(cells) == width or cell_value(cells[0]) is not None)
    )
    if _numbers_the_columns(rows[first][1]) and len(rows) > first + 1:
        return rows[first][1], first + 1, width

    def distinct_names(cells: list[str]) -> int:
        return len({cell.strip() for cell in cells} - {""})

    # Of a title, names and units, the names are the row with most distinct cells.
    candidates = [cells for _, cells in rows[:first] if abs(len(cells) - width) <= 1]
    header = max(candidates, key=distinct_names, default=None)
    if header is None or 2 * distinct_names(header) <= width - 1:
        return None, first, width
    # A first row with a bad cell is data all the same, and must not be dropped in silence.
    while (above := rows[first - 1][1]) is not header and len(above) == width:
        if not any(cell.strip() and cell_value(cell) is not None for cell in above):
            break
        first -= 1
    if (
        len(header) == width - 1
    ):  # R omits the row names' header; some writers end rows with a comma
        header = ["", *header] if rows[first][1][-1].strip() else [*header, ""]
    elif len(header) > width:
        header = header[1:] if header[0].strip() == "#" else header
        if "".join(header[width:]).strip():
            raise InputError(f"the header has {len(header)} names, the rows {width} values")
    return header[:width], first, width


def _numbers_the_columns(cells: list[str]) -> bool:
    """Is this a header like '0,1,2' or ',1,2,3', as data-frame libraries write?"""
    names = [cell.strip() for cell in cells]
    names = names if names[0] else names[1:]
    counting = [str(number) for number in range(len(names) + 1)]
    return len(names) >= 3 and names in (counting[:-1], counting[1:])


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


class DecimalMarks:
    """Commas in numbers are read as decimal marks. This checks that they can be nothing else."""

    def __init__(self) -> None:
        self.point = False
        self.comma_is_decimal = False
        self.first_comma: tuple[int, str] | None = None

    def note(self, cell: str, line: int) -> None:
        self.point = self.point or "." in cell
        if "," in cell:
            self.first_comma = self.first_comma or (line, cell)
            self.comma_is_decimal = self.comma_is_decimal or not _THOUSANDS.fullmatch(cell)

    def check(self, delimiter: str) -> None:
        if self.first_comma and (self.point or not (self.comma_is_decimal or delimiter == ";")):
            line, cell = self.first_comma
            raise InputError(
                f"line {line}: the comma in '{cell}' could mark decimals or thousands; "
                "save the file with one kind of decimal mark and no thousands separators"
            )
