"""From a text file or a workbook to rows of cells."""

import codecs
import csv
import logging
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from _somatozoo import limits
from _somatozoo.errors import InputError, parsing
from _somatozoo.files import decode_text
from datamodules.formats import format_of
from datamodules.tables import serial
from datamodules.tables.cells import Row, cell_value
from datamodules.tables.loggers import Rows, logger_rows, ros_rows

log = logging.getLogger(__name__)

ROWS_TO_INSPECT = 200
NO_DELIMITER = "\x1f"  # for lines that are one cell each
_BYTES_PER_CELL = 8
_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_LEAST_LINES = 5  # of a log in which zero bytes are damage
_SPACED_NUMBERS = re.compile(r"(?!.*\d-\d)([-+.,\deE]*\d +)+[-+.,\deE]+")
_DATE_AND_TIME = re.compile(r"^(\d{2,4}[-/.]\d\d[-/.]\d{2,4}) (?=\d\d?:\d\d)")
LINE_NOISE = re.compile(rb"\A[\x00\xf0-\xff]+(?=[-+\w\s])")  # as a serial port opens


def filled_rows(path: Path) -> Rows:
    """The rows that are not empty."""
    if format_of(path) == "xlsx":
        found = Rows(_sheet_rows(path), "", "workbook")
    else:
        found = _text_rows(decode_text(_without_line_noise(limits.read_bytes(path))))
    return found._replace(rows=(row for row in found.rows if any(map(str.strip, row[1]))))


def _without_line_noise(content: bytes) -> bytes:
    """A serial line or a power cut leaves zero bytes in a log. They spoil only their own line."""
    is_wide = content.startswith(_WIDE_MARKS) or bytes(8) in (content[:16:2], content[1:16:2])
    if (is_wide and any(content[:16])) or content.count(b"\n") < _LEAST_LINES:
        return content
    mended = re.sub(rb"\x00+", b"?", LINE_NOISE.sub(b"", content).rstrip(b"\x00"))
    controls = len(mended) - len(mended.translate(None, bytes(range(1, 9))))
    return mended if 200 * controls < len(mended) else content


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
    cells = [cell for _, row in rows[:ROWS_TO_INSPECT] for cell in row if cell.strip()]
    numbers = sum(cell_value(cell) is not None for cell in cells)
    return numbers > 4 and 4 * numbers >= len(cells)


def _text_rows(text: str) -> Rows:
    lines = re.split(r"\r\n|\r|\n", text.rstrip("\x1a"))
    if known := logger_rows(lines):
        return known
    if serial.are_stamped(_tail(lines)):
        lines = serial.without_stamps(lines)
    lines = serial.without_frames(lines, _tail(lines))
    tail = _tail(lines)
    if names := serial.names_in(tail):
        return Rows(serial.named_value_rows(lines, names), ",", "serial plotter's log")
    for delimiter in ";\t|,":
        if 2 * sum(delimiter in line for line in tail) > len(tail):
            break
    else:
        delimiter = " "
    if delimiter == "," and all(map(_SPACED_NUMBERS.fullmatch, tail)):
        delimiter = " "  # spaces between numbers that have decimal commas
    if _is_one_column(lines):
        delimiter = NO_DELIMITER
    elif delimiter == " ":
        lines = [line.strip() for line in lines]
        # A stamp is one cell, unless a header names its date and its time.
        titles = [line for line in lines[:ROWS_TO_INSPECT] if not _DATE_AND_TIME.match(line)]
        if tail and len(tail[0].split()) not in {len(line.split()) for line in titles}:
            lines = [_DATE_AND_TIME.sub(r"\1T", line) for line in lines]
    # A stray quotation mark among numbers would swallow all the lines up to the next one.
    lines = [
        line.replace('"', "?")
        if line.count('"') == 1 and not re.search(r"[^\W\d]{2}", line)
        else line
        for line in lines
    ]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ros_rows(((reader.line_num, cells) for cells in reader if cells), delimiter)


def _tail(lines: list[str]) -> list[str]:
    """The last lines are data; the first may be a title with any punctuation."""
    return [line.strip(" ") for line in lines[-ROWS_TO_INSPECT:] if re.search(r"\d", line)][-9:]


def _is_one_column(lines: list[str]) -> bool:
    """'12,5' may be two columns. One name above it, a bare '13', or a '0,05' says otherwise."""
    first, *others = [line.strip() for line in lines[:ROWS_TO_INSPECT] if line.strip()] or [""]
    has_name = cell_value(first) is None
    cells = others if has_name else [first, *others]
    if not cells or not all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", c) for c in cells):
        return False
    if has_name:
        return "," not in first
    if sum("," not in cell for cell in cells) > 1 or any(re.search(r",0\d", c) for c in cells):
        return True
    ends = {cell.partition(",")[2] for cell in cells}
    if len(ends) > 5 and all(len(end) == 1 for end in ends):
        log.warning("'%s' is read as two columns; if it is one number, add a header", cells[0])
    return False
