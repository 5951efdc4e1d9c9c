"""What a cell's text means."""

import logging
import math
import re
import unicodedata

from _somatozoo.errors import InputError

log = logging.getLogger(__name__)

Row = tuple[int, list[str]]  # the line number, and the cells

GROUPED_NUMBER = re.compile(r"[-+]?\d{1,3}([,.'’\s]\d{3})+([.,]\d+)?")  # such as 1,530.25
WITH_UNIT = re.compile(r"([-+]?[\d.,]+(?:[eE][-+]?\d+)?)\s?([^\W\d_]{1,4}|%)")  # as in 0.5 nm
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+({point}\d+)?")
    for mark, point in ((",", r"\."), (".", ","), ("'’ \xa0\u202f", "[.,]"))
}
# Whatever stands before the time of day is a date, in any order.
_STAMP = re.compile(
    r"(?:.{5,24}?[ T_-]|\[)??(?:(\d{1,2}):)?(\d{1,2}):(\d\d)(?:[.,:](\d+))?"
    r" ?(?:([ap])\.?m\.?)? ?(?:Z|UTC|GMT|[A-Z]{1,3}T)?(?:[-+]\d\d(?::?\d\d)?)?(?: \d{4})?\]?",
    re.IGNORECASE,
)
# As in files' names, which may hold no colon: 20250314_093000.020 or 2025-03-14 09-30-00-020.
_BARE_STAMP = re.compile(
    r"(?:(?:\d{8}|\d{4}[-_.]\d\d[-_.]\d\d|\d\d[-.]\d\d[-.]\d{4})[ T_-]|(?=(?:\d\d\.){3}))"
    r"([012]\d)[-_.]?([0-5]\d)[-_.]?([0-5]\d)(?:[-_.,](\d+))?()Z?"
)
# What Cyrillic, Greek or East Asian text looks like in the Western code page.
_GARBLED = re.compile(r"[\x80-\xffƒ‚„†‡•—–‘’“”™šžœŠŽŒ\ufffd]{3}")


def cell_value(cell: str) -> float | None:
    """The cell's value: NaN if it is empty, None if it is text."""
    cell = cell.strip().replace("−", "-")
    if "_" in cell:  # float() would read the name 1_2 as twelve
        return None
    try:
        return float(cell.replace(",", ".") if _COMMA_NUMBER.fullmatch(cell) else cell or "nan")
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return bool(cell.strip()) and cell_value(cell) is not None


def cell_seconds(cell: str) -> float:
    """The time of day in a stamp, such as '14/03/2025 09:30:00.020'. Otherwise NaN.

    The date is passed over, so it does not matter whether the day or the month comes first.
    """
    pattern = _STAMP if ":" in cell else _BARE_STAMP if cell_value(cell) is None else None
    if not (pattern and (found := pattern.fullmatch(cell.strip()))):
        return math.nan
    hours, minutes, seconds, fraction, half = found.groups("0")
    hour = int(hours) if half in ("", "0") else int(hours) % 12 + 12 * (half.lower() == "p")
    return 3600 * hour + 60 * int(minutes) + float(f"{seconds}.{fraction}")


def without_thousands(cell: str, marks: str) -> str:
    """'1,530.25' as '1530.25', if its separator is one of these `marks`."""
    for mark, pattern in _THOUSANDS.items():
        if mark[0] in marks and pattern.fullmatch(cell.strip()):
            return re.sub(f"[{mark}]", "", cell)
    return cell


def plain(label: str) -> str:
    """NumPy and MATLAB write the number 3 as 3.000000e+00."""
    return f"{float(label):.15g}" if re.fullmatch(r"-?\d\.\d{6,}e[-+]\d+", label) else label


def as_typed(labels: list[str]) -> list[str]:
    """An accent may be stored within its letter, or after it."""
    composed = {label: unicodedata.normalize("NFC", label) for label in labels}
    if garbled := next(filter(_GARBLED.search, composed), None):
        log.warning("'%s' seems to be in another code page; save the file as UTF-8", garbled)
    return [composed[label] for label in labels]


class DecimalMarks:
    """Commas in numbers are read as decimal marks. This checks that they can be nothing else."""

    def __init__(self) -> None:
        self.point = False
        self.comma_is_decimal = False
        self.first_comma: tuple[int, str] | None = None
        self.grouped = ""  # the separators in cells such as 1,530.25, which can mean nothing else

    def note(self, cell: str, line: int) -> None:
        self.point = self.point or "." in cell
        if "," in cell:
            self.first_comma = self.first_comma or (line, cell)
            self.comma_is_decimal = self.comma_is_decimal or not _THOUSANDS[","].fullmatch(cell)

    def note_text(self, cell: str) -> None:
        if GROUPED_NUMBER.fullmatch(cell):
            marks = (mark[0] for mark, pattern in _THOUSANDS.items() if pattern.fullmatch(cell))
            self.grouped = "".join({*self.grouped, *marks})

    def thousands(self) -> str:
        """The marks that separate thousands, as far as the other cells show it."""
        if self.first_comma and self.point:
            return self.grouped + ("." if self.comma_is_decimal else ",")
        return self.grouped

    def check(self, delimiter: str) -> None:
        if self.first_comma and (self.point or not (self.comma_is_decimal or delimiter == ";")):
            line, cell = self.first_comma
            raise InputError(
                f"line {line}: the comma in '{cell}' could mark decimals or thousands; "
                "save the file with one kind of decimal mark and no thousands separators"
            )
