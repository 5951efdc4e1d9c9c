"""Tables as recording programs write them: LabVIEW's .lvm, and what serial monitors save."""

import itertools
import logging
import re
from collections.abc import Iterator

import numpy as np

from _somatozoo.errors import InputError
from datamodules.tables.cells import Row, cell_seconds, cell_value, is_number

log = logging.getLogger(__name__)

# '12:00:01.250 -> ' or '[2024-03-01 12:00:01.250] '
_STAMP = re.compile(r"\s*\[?(?:[-/.\d]{8,10}[ T])?(\d\d:\d\d:\d\d(?:\.\d+)?)(?:\]| ->) ?")
_NAMED_VALUE = re.compile(r"([^\W\d][\w ]{0,40}?) ?[:=]\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)[,;\s]*")
_LONGEST_PAUSE_S = 1.0  # lines arrive in bursts, so a shorter one says nothing


def is_labview(lines: list[str]) -> bool:
    return lines[0].startswith("LabVIEW Measurement")


def labview_rows(lines: list[str]) -> Iterator[Row]:
    """A header and the samples of all segments. Each segment has its own block of settings."""
    delimiter = "," if any(line.startswith("Separator,") for line in lines[:20]) else "\t"
    header: Row | None = None
    rows: list[Row] = []
    text: list[Row] = []  # settings, if a block's end follows
    steps: set[float | None] = set()
    for number, line in enumerate(lines, 1):
        cells = line.split(delimiter)
        if cells[0].startswith("***End_"):
            text.clear()
        elif cells[0] == "X_Value":
            if header and header[1] != cells:
                raise InputError(f"line {number}: this segment has other channels than the first")
            header = header or (number, cells)
        elif cell_value(cells[0]) is None:
            text.append((number, cells))
            if cells[0] == "Delta_X":
                steps |= set(map(cell_value, filter(is_number, cells)))
        elif header and any(cells):
            rows += [*text, (number, cells)]
            text.clear()
    if not (header and rows):
        raise InputError("this LabVIEW file has no row of names that starts X_Value, or no samples")
    if len(steps) > 1:
        raise InputError("the channels or segments of this LabVIEW file differ in rate (Delta_X)")

    names = header[1]
    kept = [k for k, name in enumerate(names) if name not in ("X_Value", "Comment", "")]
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


def are_stamped(lines: list[str]) -> bool:
    return 2 * sum(bool(_STAMP.match(line)) for line in lines) > len(lines)


def without_stamps(lines: list[str]) -> list[str]:
    """A monitor's times are those of arrival. They give no rate, but they do show a long gap."""
    stamps = [_STAMP.match(line) for line in lines]
    bare = [line[each.end() :] if each else line for line, each in zip(lines, stamps, strict=True)]
    timed = [
        (number, cell_seconds(stamp[1]))
        for number, (stamp, line) in enumerate(zip(stamps, bare, strict=True), 1)
        if stamp and re.search(r"\d\s*$", line)
    ]
    pauses_s = np.diff([seconds for _, seconds in timed]) % (24 * 3600)
    if len(pauses_s) and pauses_s.max() > _LONGEST_PAUSE_S + 3 * np.median(pauses_s):
        log.warning(
            "line %d arrived after a gap of %g s. The rows are taken as evenly spaced",
            *(timed[pauses_s.argmax() + 1][0], pauses_s.max()),
        )
    return bare


def _named_values(line: str) -> list[tuple[str, str]]:
    """Of a line like 'a:1.5, b:2', as serial plotters take it. Any other has none."""
    line, pairs, place = line.strip(), [], 0
    while match := _NAMED_VALUE.match(line, place):
        pairs.append((match[1], match[2]))
        place = match.end()
    return pairs if place == len(line) else []


def names_in(lines: list[str]) -> list[str]:
    """The names that most of these lines give their values, if any."""
    found = [[name for name, _ in _named_values(line)] for line in lines]
    return next((names for names in found if 2 * found.count(names) > len(found)), [])


def named_value_rows(lines: list[str], names: list[str]) -> Iterator[Row]:
    """Lines before the first whole one are the device's greeting, or a sample's tail."""

    def is_foreign(numbered: tuple[int, str]) -> bool:
        return [name for name, _ in _named_values(numbered[1])] != names

    yield 0, names
    for number, line in itertools.dropwhile(is_foreign, enumerate(lines, 1)):
        if line.strip() and is_foreign((number, line)):
            raise InputError(
                f"line {number} is {line[:40]!r}, where the others give {', '.join(names[:4])}"
            )
        yield number, [value for _, value in _named_values(line)]
