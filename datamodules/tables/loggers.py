"""Tables as recording programs write them, brought to a header and a row for each sample.

The layouts follow public parsers and bug reports, and not the programs' own output.
"""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from _somatozoo.errors import InputError
from datamodules.tables.cells import Row, cell_value, is_number

_TOP_LINES = 5000  # in which a logger's own header ends
_RATE = re.compile(
    r"\W*(?:sampl\w* ?_?(?:rate|freq\w*)|fs|(?:data |scan |frame )?(?:rate|frequency)(?=.*hz))"
    r"[\s:=,;_\[(]*(k?hz)?[\s:=,;\])]*(\d+(?:[.,]\d+)?)\s*(k?hz)?(?:[\s,;\"]*$|[,;]? +\w+ ?[:=])",
    re.IGNORECASE,
)
_STEP = re.compile(
    r"\W*(?:dt|(?i:sampl\w* (?:interval|period)))[ :=,;]+(\d+(?:[.,]\d+)?) ?([mµu]?)s\b"
)
_ROS_FIELD = re.compile(r"field\.(header\.frame_id|layout\.)")


class Rows(NamedTuple):
    rows: Iterable[Row]
    delimiter: str = ";"  # which leaves commas to mark decimals
    format: str = "table"
    rate_hz: float | None = None  # as a line above the table states it


def stated_rate_hz(titles: Iterable[str]) -> float | None:
    """Return the rate in a line such as 'Sample rate [Hz] 100' or 'dt =10 ms'."""
    for line in titles:
        if found := _RATE.match(line):
            kilo = "k" in f"{found[1]}{found[3]}".lower()
            return (cell_value(found[2]) or 0) * (1000 if kilo else 1) or None
        if (found := _STEP.match(line)) and (step := cell_value(found[1])):
            return {"": 1, "m": 1e3}.get(found[2], 1e6) / step
    return None


def logger_rows(lines: list[str]) -> Rows | None:
    """Return the rows of a layout that is known here, or None."""
    layouts: tuple[Callable[[list[str]], Rows | None], ...]
    layouts = (_labview, _tekscan, _catman, _enlight, _illumisense)
    return next(filter(None, (layout(lines) for layout in layouts)), None)


def _find(lines: list[str], pattern: str) -> int | None:
    return next((k for k, line in enumerate(lines[:_TOP_LINES]) if re.match(pattern, line)), None)


def _split(lines: list[str], start: int, delimiter: str = "\t") -> Iterator[Row]:
    for index in range(start, len(lines)):
        yield index + 1, lines[index].rstrip().split(delimiter)


def _tekscan(lines: list[str]) -> Rows | None:
    """Each frame is a block, which is read row by row. B marks a place without a sensel."""
    top = _find(lines, "ASCII_DATA") if _find(lines[:50], r"ROWS \d") is not None else None
    if top is None:
        return None
    frames: list[Row] = []
    for line, cells in _split(lines, top + 1, ","):
        if cells[0].startswith("Frame"):
            frames.append((line, [cells[0][5:]]))
        elif frames and cells[0] != "@@":
            frames[-1][1].extend(cell for cell in cells if cell.strip() not in ("", "B"))
    width = _usual_width(frames)
    step = _find(lines, "SECONDS_PER_FRAME")
    step_s = None if step is None else cell_value(lines[step].split()[-1])
    rate_hz = float(f"{1 / step_s:.9g}") if step_s else None
    return Rows([(top, ["frame", *_unnamed(width - 1)]), *frames], ";", "Tekscan", rate_hz)


def _usual_width(rows: list[Row]) -> int:
    return max(Counter(len(cells) for _, cells in rows).most_common(1), default=(1,))[0]


def _unnamed(channels: int) -> list[str]:
    """Equal names tell no channel from another, so these go by their position."""
    return [f"channel{'_' * k}" for k in range(channels)]


def _catman(lines: list[str]) -> Rows | None:
    """Names, units and each channel's settings stand on rows of their own."""
    delimiter = ";" if _find(lines[:20], "SEPARATOR: 59") else "\t"
    top = _find(lines, f"[^{delimiter}]+{delimiter}") if lines[0].startswith("HBM_CATMAN") else None
    if top is None:
        return None
    rows = (
        (line, cells[:-1] if not cells[-1] else cells)
        for line, cells in _split(lines, top, delimiter)
    )
    (line, names), units = next(rows), next(rows, (0, []))
    times = [k for k, name in enumerate(names) if re.match(r"(Time|Zeit) +\d", name)]
    names = ["time" if k in times[:1] else name for k, name in enumerate(names)]
    samples = itertools.dropwhile(lambda row: not (row[1] and is_number(row[1][0])), rows)
    rate_hz = stated_rate_hz(lines[top : top + 50])
    return Rows(itertools.chain([(line, names), units], samples), ";", "catman", rate_hz)


def _enlight(lines: list[str]) -> Rows | None:
    """In a file of peaks, each '# CH n' counts wavelengths, and all of those follow unnamed."""
    top = _find(lines, "Timestamp\t")
    if top is None or not ("# CH" in lines[top] or _find(lines[:50], "ENLIGHT") is not None):
        return None
    (line, names), *rows = _split(lines, top)
    if counts := sum(name.startswith("# CH") for name in names):
        rows = [(number, cells[:1] + cells[1 + counts :]) for number, cells in rows]
        names = ["timestamp", *_unnamed(_usual_width(rows) - 1)]
    return Rows([(line, names), *rows], ";", "ENLIGHT")


def _illumisense(lines: list[str]) -> Rows | None:
    top = _find(lines, "Date\tTime\tLine ?Number\tSystem ?status")
    if top is None:
        return None
    rows = ((line, cells[1:3] + cells[4:]) for line, cells in _split(lines, top))
    return Rows(rows, ";", "ILLumiSense", stated_rate_hz(lines[:top]))


def ros_columns(cells: list[str]) -> Callable[[list[str]], list[str]] | None:
    """Return what strips a ROS message of all but its clocks and values, if this row is of one.

    `rostopic echo -p` names its columns. `ros2 topic echo --csv` gives seconds, nanoseconds and
    the frame's name, and then the values.
    """
    if cells[0] == "%time":
        kept = [k for k, name in enumerate(cells) if not _ROS_FIELD.match(name)]
        names = {"%time": "time_ns", "field.header.stamp": "stamp_ns", "field.header.seq": "seq"}
        return lambda row: (
            [names.get(row[k]) or row[k].removeprefix("field.") for k in kept]
            if len(row) == len(cells)
            else row[: len(kept) - 1]
        )
    is_stamp = len(cells) > 3 and cells[0].isdecimal() and re.fullmatch(r"\d{1,9}", cells[1])
    if is_stamp and not is_number(cells[2]) and all(map(is_number, cells[3:])):
        return lambda row: [f"{row[0]}.{''.join(row[1:2]):0>9}", *row[3:]]
    return None


def ros_rows(rows: Iterator[Row], delimiter: str) -> Rows:
    """Return the rows as they are, unless they are messages of ROS."""
    top = list(itertools.islice(rows, 3))
    kinds = [ros_columns(cells) for _, cells in top]
    named = bool(top) and top[0][1][0] == "%time"
    # In ROS 2, one frame's name stands in every row, and the nanoseconds are many.
    unnamed = len(top) == 3 and all(kinds) and len({cells[2] for _, cells in top}) == 1
    if not (
        kinds
        and (strip := kinds[0])
        and (named or (unnamed and len(top[1][1][1] + top[2][1][1]) > 6))
    ):
        return Rows(itertools.chain(top, rows), delimiter)
    header = [] if named else [(0, ["time_s", *_unnamed(len(top[0][1]) - 3)])]
    stripped = ((line, strip(cells)) for line, cells in itertools.chain(top, rows))
    return Rows(itertools.chain(header, stripped), delimiter, "ROS topic")


def _labview(lines: list[str]) -> Rows | None:
    is_labview = lines[0].startswith("LabVIEW Measurement")
    return Rows(_labview_rows(lines), ";", "LabVIEW") if is_labview else None


def _labview_rows(lines: list[str]) -> Iterator[Row]:
    """A header and the samples of all segments. Each segment has its own block of settings."""
    delimiter = "," if any(line.startswith("Separator,") for line in lines[:20]) else "\t"
    header: Row | None = None
    rows: list[Row] = []
    text: list[Row] = []  # settings, if a block's end follows
    steps: set[float | None] = set()
    unwired: set[int] = set()
    for number, line in enumerate(lines, 1):
        cells = line.rstrip(" ").split(delimiter)
        if cells[0].startswith("***End_"):
            text.clear()
        elif cells[0] == "X_Value":
            if header and header[1] != cells:
                raise InputError(f"line {number}: this segment has other channels than the first")
            header = header or (number, cells)
        elif cell_value(cells[0]) is None:
            text.append((number, cells))
            if cells[0] == "Samples":
                unwired = {k for k, cell in enumerate(cells) if cell == "0"}
            if cells[0] == "Delta_X":
                wired = (cell for k, cell in enumerate(cells) if k not in unwired)
                steps |= set(map(cell_value, filter(is_number, wired)))
        elif header and any(cells):
            rows += [*text, (number, cells)]
            text.clear()
    if not (header and rows):
        raise InputError("this LabVIEW file has no row of names that starts X_Value, or no samples")
    if len(steps) > 1:
        raise InputError("the channels or segments of this LabVIEW file differ in rate (Delta_X)")

    names = header[1]
    kept = [k for k, name in enumerate(names) if name not in ("X_Value", "Comment", "")]
    kept = [k for k in kept if k not in unwired]
    # Without timing, LabVIEW states a step of 1 and counts the rows.
    step_s = next(iter(steps), 1) or 1
    if not rows[0][1][0]:
        rate = f"{round(1e6 / step_s)}e-6"  # which has neither decimal mark
        clock = "index" if step_s == 1 else "rate_hz"
        times = [str(k) if step_s == 1 else rate for k in range(len(rows))]
    else:
        times = [cells[0] for _, cells in rows]
        counts = step_s == 1 and all((cell_value(time) or 0) % 1 == 0 for time in times)
        clock = "index" if counts else "time_s"
    for time, (number, cells) in zip([clock, *times], [header, *rows], strict=True):
        yield number, [time, *(cells[k] for k in kept if k < len(cells))]
