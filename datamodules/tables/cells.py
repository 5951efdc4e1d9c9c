"""What a cell's text means."""

import logging
import math
import re
import unicodedata
from datetime import datetime

from _somatozoo.errors import InputError

log = logging.getLogger(__name__)

Row = tuple[int, list[str]]  # the line number, and the cells

GROUPED_NUMBER = re.compile(r"[-+]?\d{1,3}([,.'’\s]\d{3})+([.,]\d+)?")  # such as 1,530.25
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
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
    """Of a date and time, or a time of day, as ISO 8601 writes them. Otherwise NaN."""
    for text in (cell, f"2000-01-01 {cell}") if ":" in cell else ():
        try:
            moment = datetime.fromisoformat(text).replace(tzinfo=None)
        except ValueError:
            continue
        return (moment - datetime(2000, 1, 1)).total_seconds()
    return math.nan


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

    def note(self, cell: str, line: int) -> None:
        self.point = self.point or "." in cell
        if "," in cell:
            self.first_comma = self.first_comma or (line, cell)
            self.comma_is_decimal = self.comma_is_decimal or not _THOUSANDS.fullmatch(cell)

    def check(self, delimiter: str) -> None:
        if self.first_comma and (self.point or not (self.comma_is_decimal or delimiter == ";")):
            line, cell = self.first_comma
            raise InputError(
                f"line {line}: the comma in '{cell}' could mark decimals or thousands; "
                "save the file with one kind of decimal mark and no thousands separators"
            )
