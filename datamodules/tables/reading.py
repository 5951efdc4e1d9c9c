"""From a file of any tabular format to a `Table`."""

import dataclasses
import itertools
import math
import re
from array import array
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from _somatozoo.errors import InputError, parsing
from _somatozoo.extras import require_extra
from _somatozoo.names import LABEL_COLUMNS, TRIAL_COLUMNS, named_clocks, normalise_name
from datamodules.formats import RECORDERS, format_of, parquet, read_capture
from datamodules.formats.blocks import Block, Capture
from datamodules.tables.cells import (
    DecimalMarks,
    Row,
    cell_value,
    is_number,
    plain,
    without_thousands,
)
from datamodules.tables.header import Header, find_header
from datamodules.tables.loggers import stated_rate_hz
from datamodules.tables.rows import ROWS_TO_INSPECT, filled_rows
from datamodules.tables.table import Table, Tear
from datamodules.tables.tidying import widened, without_units

_KEPT_AS_TYPED = {*LABEL_COLUMNS, *TRIAL_COLUMNS, "group", "groups", "trial_type"}
_UNIT_IN_NAME = re.compile(r"[\[(]([^\W\d][^\])]{0,7}|%\w*)[\])]\s*$")
_MOST_TITLES = 5000
_NO_SIGNAL = ("status", "trigger", "triggers")  # in a recorder's file


def read_table(path: Path) -> Table:
    """Read a table with or without a header, below any title rows.

    Of a recorder's file, it is the largest block of channels that share a clock.
    """
    kind = format_of(path)
    if kind in RECORDERS:
        return _main_block(read_capture(path))
    if kind == "parquet":
        require_extra("parquet")
        with parsing("Parquet file"):
            return widened(_from_columns(parquet.read_columns(path)))
    with parsing("table"):
        table, marks, delimiter = _read_text(path)
        if thousands := marks.thousands() or _comma_in_a_clock(table, marks):
            table, marks, _ = _read_text(path, thousands)
        marks.check(delimiter)
        return widened(without_units(table))


def _comma_in_a_clock(table: Table, marks: DecimalMarks) -> str:
    """A clock that goes from 990 to 1,000 shows what its commas mean."""
    if not marks.first_comma or marks.comma_is_decimal:
        return ""
    row = int(np.searchsorted(table.lines, marks.first_comma[0]))
    times = table.values[max(row - 1, 0) : row + 1, named_clocks(table.names or [])]
    return "," if row and ((times[0] > 100 * times[1]) & (times[0] < 1000 * times[1])).any() else ""


def _read_text(path: Path, thousands: str = "") -> tuple[Table, DecimalMarks, str]:
    found = filled_rows(path)
    rows = iter(found.rows)
    if thousands:
        rows = ((line, [without_thousands(c, thousands) for c in cells]) for line, cells in rows)
    top = list(itertools.islice(rows, ROWS_TO_INSPECT))
    # Some loggers write hundreds of lines of settings first.
    while (
        len(top) < _MOST_TITLES
        and sum(is_number(cells[-1]) and len(cells) == len(top[-1][1]) for _, cells in top)
        < len(top) / 2
    ):
        if not (more := list(itertools.islice(rows, ROWS_TO_INSPECT))):
            break
        top += more
    header, marks = find_header(top), DecimalMarks()
    titles = [cells for _, cells in top[: header.first]]
    table = _parse(itertools.chain(top[header.first :], rows), header, titles, marks)
    rate_hz = found.rate_hz or stated_rate_hz(" ".join(cells) for cells in titles)
    return dataclasses.replace(table, format=found.format, rate_hz=rate_hz), marks, found.delimiter


def _parse(
    rows: Iterable[Row], header: Header, titles: list[list[str]], marks: DecimalMarks
) -> Table:
    values, lines, width = array("d"), array("q"), header.width
    names = header.names and [normalise_name(name) for name in header.names]
    text: dict[tuple[int, int], str] = {}
    written: dict[int, list[str]] = {
        k: [] for k, n in enumerate(names or ()) if n in _KEPT_AS_TYPED
    }
    tears: list[Tear] = []
    repeats: list[int] = []
    above, loose = set(map(tuple, titles)), 0
    for line, cells in rows:
        if cells[0].lstrip().startswith("#") and len(cells) != width:
            continue
        if above and tuple(cells) in above:
            repeats += [line] * (not repeats or line > repeats[-1] + len(titles) + 5)
            continue
        if len(cells) < width or "".join(cells[width:]).strip():
            # Neighbouring pieces may be of one line, and a long line of several.
            before = loose if tears and tears[-1].row == len(lines) else 0
            loose = before + len(cells) * (sum(map(is_number, cells)) > 0.5 * len(cells))
            samples = _samples_in(loose, width) - _samples_in(before, width)
            cause = ": is the file cut off?" if len(cells) < width else ""
            fault = f"line {line} has {len(cells)} values, other lines {width}{cause}"
            tears.append(Tear(len(lines), samples, fault))
            continue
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
                if column not in written:
                    marks.note_text(cell) if number is None else marks.note(cell.strip(), line)
        for column, labels in written.items():
            labels.append(plain(cells[column].strip()))
        lines.append(line)

    table = np.frombuffer(values).reshape(-1, width)
    # Margins, and delimiters at the ends of lines, leave columns with nothing in them.
    used = np.array(~np.isnan(table).all(0))
    used[list({column for _, column in text})] = True
    used |= [bool(name) for name in names] if names else False
    if not used.any() or not len(table):
        raise InputError(tears[0].fault if tears else "every value is empty or NaN")
    kept = slice(int(used.argmax()), width - int(used[::-1].argmax()))
    units = header.units or [
        found[1] if (found := _UNIT_IN_NAME.search(name)) else "" for name in header.names or ()
    ]
    return Table(
        names and names[kept],
        table[:, kept],
        {(row, column - kept.start): cell for (row, column), cell in text.items()},
        np.array(lines),
        {column - kept.start: labels for column, labels in written.items()},
        tears,
        [f"line {line} repeats the header" for line in repeats],
        units=[unit.strip(" []()") for unit in (units + [""] * width)[:width][kept]],
    )


def _samples_in(cells: int, width: int) -> int:
    """A line end that cuts a number in two, or a stray delimiter, adds one cell."""
    return max(math.ceil((cells - 1) / width), 1) if cells else 0


def _from_columns(columns: list[tuple[str, np.ndarray | list[str]]]) -> Table:
    if not columns or not len(columns[0][1]):
        raise InputError("the file holds no rows")
    text: dict[tuple[int, int], str] = {}
    values, written = np.full((len(columns[0][1]), len(columns)), np.nan), {}
    for column, (_, cells) in enumerate(columns):
        if isinstance(cells, list):
            written[column], numbers = cells, list(map(cell_value, cells))
            text |= {(row, column): cells[row] for row, x in enumerate(numbers) if x is None}
        values[:, column] = np.array(numbers, float) if isinstance(cells, list) else cells
    names, rows = [normalise_name(name) for name, _ in columns], np.arange(1, len(values) + 1)
    return Table(names, values, text, rows, written, format="Parquet", row_word="row")


def from_block(block: Block, capture: Capture) -> Table:
    """Return a recorder's block of channels as a table, whose samples count from 0."""
    return Table(
        [normalise_name(channel.name) for channel in block.channels],
        block.values if block.values.dtype.kind == "f" else block.values.astype(float),
        {},
        np.arange(len(block.values)),
        repairs=capture.repairs,
        format=capture.format,
        units=[channel.unit for channel in block.channels],
        rate_hz=block.rate_hz,
        times_s=block.times_s,
        row_word="sample",
    )


def _main_block(capture: Capture) -> Table:
    """Return the block with most channels. If the file marks some as EMG, those are its signals."""
    block = max(
        capture.blocks,
        key=lambda b: (sum(c.kind == "emg" for c in b.channels), b.values.shape[::-1]),
    )
    has_emg, names = (
        any(c.kind == "emg" for c in block.channels),
        [normalise_name(c.name) for c in block.channels],
    )
    kept = [
        k
        for k, channel in enumerate(block.channels)
        if k in named_clocks(names)
        or (channel.kind == "emg" if has_emg else names[k] not in _NO_SIGNAL)
    ]
    others = [c.name for each in capture.blocks if each is not block for c in each.channels]
    listed = ", ".join(others[:4]) + ", ..." * (len(others) > 4)
    notes = [f"{listed} have another rate or length, and are left out"]
    table = from_block(
        block._replace(values=block.values[:, kept], channels=[block.channels[k] for k in kept]),
        capture,
    )
    return dataclasses.replace(
        table, repairs=[*table.repairs, *notes * (bool(others) and not has_emg)]
    )
