"""Samples as they arrive through a pipe, one a line."""

import codecs
import io
import math
import re
from collections.abc import Iterator

import numpy as np

from _somatozoo.errors import InputError
from datamodules.tables import DecimalMarks, cell_value, normalise_name

_LONGEST_LINE = 1_000_000  # characters; a sender without line ends must not fill the memory
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])\s*([,;|\t]|$)")  # a cell, not a comment
_CLOCK = re.compile(r"(t|time|timestamp)(_m?s)?")


def read_samples(pipe: io.BufferedReader, channels: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each line's number and [channel] values, with no waiting for the next line.

    Blank lines and # comments are skipped. A header may come first, and may name a time column.
    """
    columns: list[int] | None = None
    width, marks = channels, DecimalMarks()
    for number, line in enumerate(_lines(pipe), 1):
        if not line or (line.startswith("#") and not _SPREADSHEET_ERROR.match(line)):
            continue
        delimiter, cells = _split(line, width)
        values = [cell_value(cell) for cell in cells]
        if columns is None:
            columns = list(range(channels))
            if len(cells) >= channels and all(value is None for value in values):
                width, names = len(cells), map(normalise_name, cells)
                columns = [k for k, name in enumerate(names) if not _CLOCK.fullmatch(name)]
                if len(columns) != channels:
                    raise InputError(
                        f"line {number} names {len(columns)} channels; the model takes {channels}"
                    )
                continue
        if len(cells) != width:
            raise InputError(
                f"line {number} has {len(cells)} values, where {width} are needed: {line[:40]!r}"
            )
        for column in columns:
            value = values[column]
            if value is None or not math.isfinite(value):
                raise InputError(
                    f"line {number}, column {column + 1} is {cells[column][:40]!r}, "
                    "where a number is needed"
                )
            marks.note(cells[column], number)
        marks.check(delimiter)
        yield number, np.array([values[column] for column in columns])


def _lines(pipe: io.BufferedReader) -> Iterator[str]:
    wide = pipe.peek(1)[:1] in (codecs.BOM_UTF16_LE[:1], codecs.BOM_UTF16_BE[:1])
    text = io.TextIOWrapper(pipe, "utf-16" if wide else "utf-8-sig", errors="replace")
    try:
        while line := text.readline(_LONGEST_LINE):
            yield line.strip().rstrip("\x1a")
    except UnicodeError:
        raise InputError("line 1 is not text") from None
    finally:
        if not text.closed:
            text.detach()  # the pipe is the caller's to close


def _split(line: str, width: int) -> tuple[str, list[str]]:
    delimiter = next((mark for mark in ";\t|," if mark in line), " ")
    if delimiter == "," and len(line.split()) == width > 1 and not re.search(r", | ,", line):
        delimiter = " "  # spaces between numbers that have decimal commas
    cells = line.split() if delimiter == " " else line.removesuffix(delimiter).split(delimiter)
    return delimiter, [cell.strip().strip('"') for cell in cells]
