"""Samples as they arrive through a pipe, one a line."""

import codecs
import io
import itertools
import logging
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from datamodules.channels import channel_names, order_for_model
from datamodules.clock import CLOCK_NAMES, TIMES_WITH_UNIT
from datamodules.tables import DecimalMarks, cell_value, normalise_name

log = logging.getLogger(__name__)

_LONGEST_LINE = 1_000_000  # characters; a sender without line ends must not fill the memory
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])\s*([,;|\t]|$)")  # a cell, not a comment
_SPACED_NUMBERS = re.compile(r"([-+.,\deE]*\d +)+[-+\d][-+.,\deE]*")
_MOST_LINES_ABOVE = 20  # of titles, names and units
_LARGEST_LAG_S = 1.0  # between a time column and the stated rate, beyond a twentieth of the time

Line = tuple[int, str]


def read_samples(
    pipe: io.BufferedReader,
    channels: int,
    trained: Mapping[str, Any] | None = None,
    rate_hz: float | None = None,
) -> Iterator[tuple[int, np.ndarray]]:
    """Each line's number and [channel] values, with no waiting for the next line.

    Blank lines and # comments are skipped. Titles and a header may come first. The header's
    channels are matched to those of the model's training data, which is `trained`.
    """
    lines = (
        (number, line)
        for number, line in enumerate(_lines(pipe), 1)
        if line.strip(',;|"\t ') and (line[0] != "#" or _SPREADSHEET_ERROR.match(line))
    )
    above, first = _above_the_data(lines, channels)
    names, columns = _header(above, channels, trained or {})
    if first is None and above and not names:
        first = above[0]  # there is nothing but text, and the error below shows it
    if names and first and len(_split(first[1], len(names) + 1)[1]) == len(names) + 1:
        names, columns = ["", *names], [column + 1 for column in columns]  # an unnamed index
    width, marks, clock = len(names) or channels, DecimalMarks(), _Clock(names, rate_hz)
    for number, line in itertools.chain([first] if first else [], lines):
        delimiter, cells = _split(line, width)
        values = [cell_value(cell) for cell in cells]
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
        clock.note(number, values)
        yield number, np.array([values[column] for column in columns])


def _above_the_data(lines: Iterator[Line], channels: int) -> tuple[list[Line], Line | None]:
    """The lines of text at the start, and the first that is meant as a sample."""
    above: list[Line] = []
    for number, line in lines:
        cells = [cell for cell in _split(line, channels)[1] if cell]
        numbers = sum(cell_value(cell) is not None for cell in cells)
        # 'Run 3' is a title, unless a sample has just as many values.
        is_title = numbers == 1 and cell_value(cells[0]) is None and len(cells) != channels
        if (numbers and not is_title) or len(above) == _MOST_LINES_ABOVE:
            return above, (number, line)
        above.append((number, line))
    return above, None


def _header(
    above: list[Line], channels: int, trained: Mapping[str, Any]
) -> tuple[list[str], list[int]]:
    """The columns' names, if a line gives them, and the column of each of the model's channels."""
    rows = [(n, [normalise_name(cell) for cell in _split(line, 0)[1]]) for n, line in above]
    rows = [(number, names) for number, names in rows if len(names) >= channels]
    if not rows:
        return [], list(range(channels))

    def merit(row: tuple[int, list[str]]) -> tuple[bool, int]:
        """Of a title, names and units, the names have the right count and differ most."""
        return len(_channel_columns(row[1])) == channels, len(set(row[1]))

    number, names = max(rows, key=merit)
    columns = _channel_columns(names)
    order = order_for_model(channel_names([names[k] for k in columns], len(columns)), trained)
    columns = columns if order is None else [columns[k] for k in order]
    if len(columns) != channels:
        raise InputError(f"line {number} names {len(columns)} channels; the model takes {channels}")
    return names, columns


def _channel_columns(names: list[str]) -> list[int]:
    return [k for k, name in enumerate(names) if name not in CLOCK_NAMES and (name or k)]


class _Clock:
    """Warns once if a time column and the stated rate part ways."""

    def __init__(self, names: list[str], rate_hz: float | None) -> None:
        timed = [
            (k, TIMES_WITH_UNIT[name]) for k, name in enumerate(names) if name in TIMES_WITH_UNIT
        ]
        self._column = timed[0] if timed else None
        self._rate_hz, self._samples, self._start_s = rate_hz, 0, 0.0

    def note(self, number: int, values: list[float | None]) -> None:
        if not (self._column and self._rate_hz) or (time := values[self._column[0]]) is None:
            return
        time_s, expected_s = time * self._column[1], self._samples / self._rate_hz
        self._start_s = self._start_s if self._samples else time_s
        self._samples += 1
        if abs(time_s - self._start_s - expected_s) > _LARGEST_LAG_S + expected_s / 20:
            log.warning(
                "line %d: %g s have passed by the time column, but %g s at %g Hz, which is used. "
                "Is there a gap, or is the rate another?",
                *(number, time_s - self._start_s, expected_s, self._rate_hz),
            )
            self._column = None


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
    if delimiter == "," and len(line.split()) == width and _SPACED_NUMBERS.fullmatch(line):
        delimiter = " "  # spaces between numbers that have decimal commas
    cells = line.split() if delimiter == " " else line.removesuffix(delimiter).split(delimiter)
    return delimiter, [cell.strip().strip('"') for cell in cells]
