"""Tell a table's titles, names and units from its data."""

import itertools
import logging
import re
from collections import Counter
from typing import NamedTuple

from _somatozoo.errors import InputError
from _somatozoo.names import (
    CLOCK_NAMES,
    SECONDS_PER_UNIT,
    normalise_name,
    seconds_per_tick,
    speaks_of_time,
)
from datamodules.tables.cells import WITH_UNIT, Row, cell_value, is_number

log = logging.getLogger(__name__)

_LENGTH_UNITS = ("mm", "cm", "m", "um", "μm", "in")
_UNITS = {*SECONDS_PER_UNIT, *_LENGTH_UNITS, "", "nm", "pm", "v", "mv", "uv", "μv", "n", "mvc"}
_PLAIN_NUMBERS = re.compile(r"(?:-?\d+(?:\.\d+)?(?:\0|\Z))++")


class Header(NamedTuple):
    names: list[str] | None
    first: int  # the index of the first row of data
    width: int
    units: list[str] | None = None  # where a row below the names gives them


def find_header(rows: list[Row]) -> Header:
    """Find the header, if there is one, among a table's first rows."""
    # The last row shows where a sample has text, unless it is damaged.
    shapes = [tuple(cell_value(cell) is None for cell in cells) for _, cells in rows[:-8:-1]]
    last = rows[-1 - shapes.index(max(shapes, key=shapes.count))][1] if rows else []
    widths = Counter(len(cells) for _, cells in rows if _is_data(cells, last))
    if not widths:
        raise InputError("the file holds no rows of numbers" if rows else "the file is empty")
    width = widths.most_common(1)[0][0]
    first = _first_data_row(rows, width, last)
    place = _row_of_names(rows[:first], width, last)
    if place is None:
        if _has_numbers_for_names(rows[first:]):
            return Header(rows[first][1], first + 1, width)
        _check_titles(rows[:first], width)
        while first and len(above := rows[first - 1][1]) == width and _is_spoilt(above):
            first -= 1
        return Header(None, first, width)
    # A first row with a bad cell is data all the same, and must not be dropped in silence.
    while first - 1 > place and len(above := rows[first - 1][1]) == width:
        if not any(map(is_number, above)):
            break
        first -= 1
    header, units = rows[place][1], None
    if place + 1 < first:
        header = _with_units(header, units := rows[place + 1][1])
    fitted = _fitted(header, rows[first:], width)
    if fitted is None:
        _check_titles(rows[: place + 1], width)
    return Header(fitted, first, width, units if units and len(units) == len(header) else None)


def _is_spoilt(cells: list[str]) -> bool:
    """Whether a row above the numbers is a sample with bad cells, and no title."""
    return 2 * sum(map(is_number, cells)) >= len(cells) > 2


def _is_data(cells: list[str], last: list[str]) -> bool:
    """Mostly numbers, or numbers just where the `last` row has them, beside its labels."""
    if _PLAIN_NUMBERS.fullmatch("\0".join(cells)):  # the usual case, and far quicker
        return True
    kinds = [[cell_value(cell) is None for cell in row] for row in (cells, last)]
    if kinds[0] == kinds[1] and any(map(is_number, cells)):
        return True
    numeric = [is_number(cell) for cell in cells if cell.strip()]
    if not any(numeric):  # as in '0.01s, 1530.2 nm'
        return len(cells) > 2 and all(kinds[1]) and all(map(WITH_UNIT.fullmatch, cells + last))
    return 2 * sum(numeric) > len(numeric) or (len(numeric) == len(cells) == 2 and numeric[1])


def _first_data_row(rows: list[Row], width: int, last: list[str]) -> int:
    """Settings such as 'Rate;100' or 'Gain;1;1;1' are none, if names or wider rows follow."""
    below_names = 0
    for index, (_, cells) in enumerate(rows if is_number(last[0]) else []):
        if len(cells) == width and is_number(cells[0]):
            break
        if len(cells) == width and 2 * _distinct(cells) > width and not any(map(is_number, cells)):
            below_names = index + 1
    data = [
        index
        for index, (_, cells) in enumerate(rows)
        if _is_data(cells, last) and (len(cells) == width or cell_value(cells[0]) is not None)
    ]
    return next((index for index in data if index >= below_names), data[0])


def _distinct(cells: list[str]) -> int:
    return len({cell.strip() for cell in cells} - {""})


def _row_of_names(above: list[Row], width: int, last: list[str]) -> int | None:
    """Of titles, names and units, the names have most distinct cells, and are the later."""

    def merit(index: int) -> tuple[int, ...]:
        cells = above[index][1]
        names = [normalise_name(cell) for cell in cells]
        units = sum(name in _UNITS for name in names)
        units += sum(bool(re.match(r"\s*([\[(]|#[A-Z])", cell)) for cell in cells)
        has_clock = not CLOCK_NAMES.isdisjoint(names)
        all_words = not any(map(is_number, cells))  # unlike a first sample with a bad cell
        return _distinct(cells), 2 * units < len(cells), has_clock, all_words, index

    candidates = [
        index
        for index, (_, cells) in enumerate(above)
        if abs(len(cells) - width) <= 1 and 2 * _distinct(cells) >= width
        if not _is_data(cells, last)
    ]
    return max(candidates, key=merit, default=None)


def _has_numbers_for_names(rows: list[Row]) -> bool:
    """Is the first row a header like '0,1,2' or 'label,1,2,3' of pandas, or 'time,1530,1535'?"""
    (line, cells), *below = rows
    if not below:
        return False
    above_numbers = [
        name for name, cell in zip(cells, below[0][1], strict=False) if is_number(cell)
    ]
    if any(normalise_name(name) in CLOCK_NAMES for name in above_numbers):
        return True
    numbers = [cell.strip() for cell in cells if is_number(cell)]
    counting = [str(number) for number in range(len(numbers) + 1)]
    if numbers not in (counting[:-1], counting[1:]):
        return False
    if not cells[0].strip() and below[0][1][0].strip():  # above an index
        return True
    values = [cell_value(cell) or 0 for _, row in below for cell in row if is_number(cell)]
    unlike = any(value % 1 or abs(value) > 10 * len(numbers) for value in values)
    is_header = len(numbers) >= 3 or (cells == ["0", "1"] and unlike)
    if is_header and not (unlike and len(numbers) >= 3):
        log.warning(
            "line %d is taken for the columns' numbers; if it is a sample, add a header", line
        )
    return is_header


def _with_units(header: list[str], below: list[str]) -> list[str]:
    """A row of units completes the names of time and position, which have no meaning without."""

    def completed(name: str, unit: str) -> str:
        key, unit = normalise_name(name), normalise_name(unit)
        is_time = speaks_of_time(key) and unit in SECONDS_PER_UNIT and not seconds_per_tick(key)
        is_position = key in ("x", "y") and unit in _LENGTH_UNITS
        return f"{name}_{unit}" if is_time or is_position else name

    units = itertools.chain(below, itertools.repeat(""))
    return [completed(name, unit) for name, unit in zip(header, units, strict=False)]


def _fitted(header: list[str], data: list[Row], width: int) -> list[str] | None:
    """A name for each column, or None if they cannot be dealt out."""
    if len(header) > width:
        header = header[1:] if header[0].strip() == "#" else header
        if "".join(header[width:]).strip():
            raise InputError(f"the header has {len(header)} names, the rows {width} values")
    if len(header) >= width:
        return header[:width]
    if not data[0][1][-1].strip():  # some writers end rows with a comma
        return [*header, ""]
    # R omits the header of the row names. But a channel must not be taken for those.
    firsts = [cells[0] for _, cells in data]
    values = [cell_value(cell) for cell in firsts]
    rises = all(a is None or b is None or a < b for a, b in itertools.pairwise(values))
    numbers_rows = all(map(str.isdecimal, firsts)) and len(set(firsts)) == len(firsts)
    return ["", *header] if rises or (numbers_rows and len(header) > 1) else None


def _check_titles(titles: list[Row], width: int) -> None:
    """The last of them may have been meant as the header."""
    line, cells = titles[-1] if titles else (0, [])
    is_setting = any("=" in cell for cell in cells)
    if not (is_setting or any(map(is_number, cells))) and _distinct(cells) == len(cells) > 1:
        if width == 2 * len(cells):
            advice = "If commas mark decimals too, save the file with semicolons between values"
        else:
            advice = "It is taken for a title, and every column for a channel"
        log.warning("line %d has %d names for %d values. %s", line, len(cells), width, advice)
