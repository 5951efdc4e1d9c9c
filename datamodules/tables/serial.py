"""What serial monitors and plotters save."""

import itertools
import logging
import re
from collections.abc import Iterator

import numpy as np

from datamodules.tables.cells import Row, cell_seconds

log = logging.getLogger(__name__)

# '12:00:01.250 -> ' or '[2024-03-01 12:00:01.250] '
_STAMP = re.compile(r"\s*\[?(?:[-/.\d]{8,10}[ T])?(\d\d:\d\d:\d\d(?:\.\d+)?)(?:\]| ->) ?")
_NAMED_VALUE = re.compile(r"([^\W\d][\w ]{0,40}?) ?[:=]\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)[,;\s]*")
# What a sketch or a script prints around its numbers: [1, 2], <1,2>, b'1,2\\r\\n', DATA,1,2 or 1,2;
_FRAMED = re.compile(r"(b'|[\[(<{$]|[A-Z$]+[,:] ?)?(.*?\d\.?)((?:\\[rn])*'|[\])>};])?")
_NUMBERS = re.compile(r"[-+.\deE]+(?:(?:, ?| +)[-+.\deE]+){2,}")
_LONGEST_PAUSE_S = 1.0  # lines arrive in bursts, so a shorter one says nothing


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


def without_frames(lines: list[str], tail: list[str]) -> list[str]:
    """Remove what stands around the values, if it is the same in most lines of the `tail`."""
    found = [each for line in tail if len(line) < 100_000 and (each := _FRAMED.fullmatch(line))]
    frames = [
        (each[1] or "", each[3] or "")
        for each in found
        if _NUMBERS.fullmatch(each[2]) or (each[1] == "{" and _named_values(each[2]))
    ]
    before, after = max(frames, key=frames.count, default=("", ""))
    if not (before or after) or 2 * frames.count((before, after)) <= len(tail):
        return lines
    # Below a header, a word before the numbers is a column like any other.
    if before[:1].isupper() and not all(line.startswith(before) for line in lines[:1]):
        return lines
    return [line.strip().removeprefix(before).removesuffix(after) for line in lines]


def unframed(line: str) -> str:
    """Return a single line without the brackets or the end mark around its numbers."""
    found = None if line[-1:].isdigit() else _FRAMED.fullmatch(line)
    return found[2] if found and _NUMBERS.fullmatch(found[2]) else line


def _named_values(line: str) -> list[tuple[str, str]]:
    """Of a line like 'a:1.5, b:2', as serial plotters take it. Any other has none."""
    line, pairs, place = line.strip().replace('"', ""), [], 0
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
        values = [value for _, value in _named_values(line)]
        # A broken line is given another width than a sample's.
        torn = re.findall(r"[:=]\s*([-+\d.]+)", line) or [line]
        torn += ["?"] * (len(torn) == len(names))
        yield number, torn if line.strip() and is_foreign((number, line)) else values
