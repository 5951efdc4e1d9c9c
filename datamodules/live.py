"""Samples as they arrive through a pipe, one a line."""

import codecs
import io
import itertools
import logging
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from _somatozoo.errors import InputError
from _somatozoo.names import COUNTERS, hints_at_time, named_clocks, seconds_per_tick
from datamodules.channels import channel_names, order_for_model
from datamodules.repair import longest_gap
from datamodules.tables import normalise_name
from datamodules.tables.cells import DecimalMarks, cell_seconds, cell_value, is_number
from datamodules.tables.loggers import ros_columns
from datamodules.tables.serial import unframed

log = logging.getLogger(__name__)

_LONGEST_LINE = 1_000_000  # characters; a sender without line ends must not fill the memory
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])\s*([,;|\t]|$)")  # a cell, not a comment
_SPACED_NUMBERS = re.compile(r"([-+.,\deE]*\d +)+[-+\d][-+.,\deE]*")
_MOST_LINES_ABOVE = 20  # of titles, names and units
_LARGEST_LAG_S = 1.0  # between a time column and the stated rate, beyond a twentieth of the time
_STEADY_STEPS, _LATE_SAMPLES = 5, 20
_QUIET_S = 60.0  # after a warning of damage, before the next

Line = tuple[int, str]


def read_samples(
    pipe: io.BufferedReader,
    channels: int,
    trained: Mapping[str, Any] | None = None,
    rate_hz: float | None = None,
    mends_channels: bool = False,
) -> Iterator[tuple[int, np.ndarray]]:
    """Each line's number and [channel] values, with no waiting for the next line.

    Blank lines and # comments are skipped. Titles and a header may come first. The header's
    channels are matched to those of the model's training data, which is `trained`. A torn line
    and a sample that a clock shows to be lost are NaN. If the model `mends_channels`, a few of them
    may be NaN for any time.
    """
    lines = (
        (number, line)
        for number, line in enumerate(_lines(pipe), 1)
        if line.strip(',;|"\t ') and (line[0] != "#" or _SPREADSHEET_ERROR.match(line))
    )
    above, first = _above_the_data(lines, channels)
    if first is None and above and not any(len(_split(x, 0)[1]) >= channels for _, x in above):
        first = above[0]  # no header after all, and the error below shows it
    rows = _rows(itertools.chain([first] if first else [], lines), above, channels, trained or {})
    if mends_channels:
        rows = (
            r._replace(fault="") if r.fault and np.isnan(r.values).mean() < 0.5 else r for r in rows
        )
    yield from _in_step(rows, channels, rate_hz)


class _Row(NamedTuple):
    line: int
    values: np.ndarray  # [channel], with NaN for what is not a number
    fault: str = ""
    samples: int = 1  # that a torn line seems to have held
    time_s: float = math.nan
    counted: float = math.nan


def _rows(
    lines: Iterator[Line], above: list[Line], channels: int, trained: Mapping[str, Any]
) -> Iterator[_Row]:
    """Each line's channels and clocks. Repeats of the lines `above` the data are skipped."""
    strip, titles = None, {line for _, line in above}
    if above and (strip := ros_columns(_split(above[-1][1], 0)[1])):
        above = [(above[-1][0], ",".join(strip(_split(above[-1][1], 0)[1])))]
    names, columns = _header(above, channels, trained)
    marks, settled = DecimalMarks(), False
    for number, line in lines:
        if settled and line in titles:
            continue
        delimiter, cells = _split(line, len(names) or channels)
        if not (settled or names) and len(cells) == channels + 3 and (strip := ros_columns(cells)):
            names, columns = ["time_s", *[""] * channels], [*range(1, channels + 1)]
        cells = strip(cells) if strip else cells
        unnamed_index = names and len(cells) == len(names) + 1
        if not settled and (
            unnamed_index
            or (not names and len(cells) == channels + 1 and cell_seconds(cells[0]) >= 0)
        ):
            names, columns = ["", *(names or [""] * channels)], [column + 1 for column in columns]
        width = len(names) or channels
        if len(cells) != width:
            fault = (
                f"line {number} has {len(cells)} values, where {width} are needed: {line[:40]!r}"
            )
            numbers = sum(map(is_number, cells))
            samples = math.ceil((len(cells) - 1) / width) if 2 * numbers > len(cells) else 0
            yield _Row(
                number, np.full(channels, np.nan), fault, max(samples, int(numbers == len(cells)))
            )
            continue
        if not settled:
            clocks = [k for k, name in enumerate(names) if k not in columns]
            timed = [
                (k, unit)
                for k in clocks
                if (unit := seconds_per_tick(names[k]) or math.isfinite(cell_seconds(cells[k])))
            ]
            counters, settled = [k for k in clocks if names[k] in COUNTERS], True
        values, fault = _values(cells, columns, number, marks)
        marks.check(delimiter)
        time_s = [_ticks(cells[k]) * unit for k, unit in timed[-1:]] or [math.nan]
        count = [_ticks(cells[k]) for k in counters[:1]] or [math.nan]
        yield _Row(number, values, fault, 1, time_s[0], count[0])


def _values(
    cells: list[str], columns: list[int], number: int, marks: DecimalMarks
) -> tuple[np.ndarray, str]:
    """Return a line's [channel] values, and what is wrong with the first that is no number."""
    own = [cells[column] for column in columns]
    text = "".join(own)
    with suppress(ValueError):  # plain numbers, of which EMG sends 100,000 a second
        if "_" not in text and np.isfinite(values := np.array([*map(float, own)])).all():
            marks.note(text, number)
            return values, ""
    values, fault = np.array([*map(cell_value, own)], float), ""
    for column, value in zip(columns, values.tolist(), strict=True):
        if math.isfinite(value):
            marks.note(cells[column], number)
        elif not fault:
            fault = f"line {number}, column {column + 1} is {cells[column][:40]!r}"
            fault += ", where a number is needed"
    return values, fault


def _ticks(cell: str) -> float:
    return cell_seconds(cell) if (value := cell_value(cell)) is None else value


def _in_step(
    rows: Iterator[_Row], channels: int, rate_hz: float | None
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield NaN for what is lost, which a stream bridges. Damage that goes on is refused."""
    faults: list[str] = []  # of the latest lines
    clock, given, quiet_until = _Clock(rate_hz), 0, 0
    for row in rows:
        faults = [*faults, row.fault] if row.fault else []
        # Without a rate, each line is a snapshot, which nothing can stand in for.
        if faults and (not rate_hz or len(faults) > longest_gap(rate_hz)):
            raise InputError(faults[0])
        missing, said = clock.missing_before(row)
        if (said := row.fault or said) and given >= quiet_until:
            log.warning("%s. Through such damage, each channel holds its last value", said)
            quiet_until = given + round(_QUIET_S * (rate_hz or 0))
        for _ in range(max(missing, 0)):
            yield row.line, np.full(channels, np.nan)
        for _ in range(row.samples * (missing >= 0)):
            yield row.line, row.values
        given += 1
    if faults and len(faults) == given:
        raise InputError(faults[0])


def _above_the_data(lines: Iterator[Line], channels: int) -> tuple[list[Line], Line | None]:
    """The lines of text at the start, and the first that is meant as a sample."""
    above: list[Line] = []
    for number, line in lines:
        cells = [cell for cell in _split(line, channels)[1] if cell]
        numbers = sum(cell_value(cell) is not None for cell in cells)
        # 'Run 3' is a title, unless a sample has just as many values.
        is_title = numbers == 1 and cell_value(cells[0]) is None and len(cells) != channels
        is_title = is_title and not (len(cells) == channels + 1 and cell_seconds(cells[0]) >= 0)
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
    if len(plain := [k for k in columns if not hints_at_time(names[k])]) == channels:
        columns = plain
    order = order_for_model(channel_names([names[k] for k in columns], len(columns)), trained)
    columns = columns if order is None else [columns[k] for k in order]
    if len(columns) != channels:
        raise InputError(f"line {number} names {len(columns)} channels; the model takes {channels}")
    return names, columns


def _channel_columns(names: list[str]) -> list[int]:
    clocks = [*named_clocks(names), *(k for k, name in enumerate(names) if seconds_per_tick(name))]
    return [k for k, name in enumerate(names) if k not in clocks and (name or k)]


class _Clock:
    """Holds a time column or a counter against the stated rate, without waiting for later lines."""

    def __init__(self, rate_hz: float | None) -> None:
        self._rate_hz, self._last, self._unplaced = rate_hz, math.nan, 0
        self._steady = 0  # how many more steps were of one sample than were not
        self._first, self._samples, self._warned = math.nan, 0, False

    def missing_before(self, row: _Row) -> tuple[int, str]:
        """Return how many samples were lost before this row, or -1 if its time has passed."""
        rate_hz = self._rate_hz or 0.0
        place = row.counted if math.isfinite(row.counted) else row.time_s * rate_hz
        if not rate_hz or not math.isfinite(place):
            self._unplaced += row.samples
            return 0, ""
        step, missing, said = place - self._last - self._unplaced, 0, ""
        self._samples, self._unplaced = self._samples + self._unplaced, 0
        # Only a clock that has kept time can show a single lost sample.
        trusted, longest = self._steady >= _STEADY_STEPS, longest_gap(rate_hz)
        self._steady = (
            min(self._steady + 1, 20) if abs(step - 1) < 0.25 else max(self._steady - 3, 0)
        )
        if trusted and -_LATE_SAMPLES <= step < 0.5:
            self._last = place - step
            return -1, f"line {row.line} comes after its time, and is left out"
        if trusted and 1.75 < step <= longest + 1:
            missing = round(step - 1)
            said = f"line {row.line}: {missing} samples are missing before it"
        elif step < -_LATE_SAMPLES or (trusted and step > longest + 1):
            if (
                row.counted != 0 or not math.log2(max(self._last, 0) + 1).is_integer()
            ):  # an overflow
                log.warning(
                    "line %d: the time moves by %g s, which cannot be bridged. The samples are "
                    "taken to follow at once, so later times are off by that much",
                    *(row.line, step / rate_hz),
                )
            self._first = math.nan
        self._last, self._samples = place, self._samples + missing + 1
        self._compare(row, rate_hz)
        return missing, said

    def _compare(self, row: _Row, rate_hz: float) -> None:
        if math.isnan(self._first):
            self._first, self._samples = row.time_s, 0
        passed_s, expected_s = row.time_s - self._first, self._samples / rate_hz
        if abs(passed_s - expected_s) > _LARGEST_LAG_S + expected_s / 20 and not self._warned:
            log.warning(
                "line %d: %g s have passed by the time column, but %g s at %g Hz, which is used. "
                "Is there a gap, or is the rate another?",
                *(row.line, passed_s, expected_s, rate_hz),
            )
            self._warned = True


def _lines(pipe: io.BufferedReader) -> Iterator[str]:
    wide = pipe.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    text = io.TextIOWrapper(pipe, "utf-16" if wide else "utf-8-sig", errors="replace")
    try:
        first = True
        while line := text.readline(_LONGEST_LINE):
            # A serial port sends some noise as it opens.
            sound = line.strip().rstrip("\x1a").lstrip("\0\ufffd")
            if first and not sound and line.endswith("\ufffd"):  # and nothing after it
                raise UnicodeError
            first = False
            yield unframed(sound)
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
