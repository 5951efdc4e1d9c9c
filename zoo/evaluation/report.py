"""report.html: one self-contained page."""

import base64
import csv
import io
import re
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from _somatozoo.files import write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 1080px;
       margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.6em; border-bottom: 1px solid #d5dae1 }
img { max-width: 100% }
table { border-collapse: collapse; margin: 1em 0 }
th, td { padding: .25em 1.4em .25em 0; text-align: left; border-bottom: 1px solid #e6e9ee }
pre { background: #f4f6f8; padding: 1em; overflow-x: auto; font-size: 13px }
"""


class Section(NamedTuple):
    title: str
    text: str = ""
    figure: "Figure | None" = None
    table: Sequence[Mapping[str, Any]] = ()  # a row each; the keys are the columns
    listing: str = ""


def format_value(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "" if value is None else str(value)


def data_kind(source: Mapping[str, Any]) -> str:
    """The label of every result. `source` is a datamodule's description, or a set of metrics."""
    return "simulated" if source["simulated"] else "recorded"


def data_credit(source: Mapping[str, Any]) -> str:
    """A sentence to append, if the data is a public set."""
    return f" Data: {source['credit']}; {source['licence']}." if source["credit"] else ""


def columns_of(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def csv_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if not isinstance(value, str):
        return value
    text = re.sub(r"\r\n?", "\n", value)  # the csv module leaves a lone CR unquoted
    is_formula = re.match(r"\s*[-+=@]", text) and not re.fullmatch(r"[-+][\d.]+(e[-+]?\d+)?", text)
    # Where spreadsheets split at semicolons or tabs, a cell begins after each of those too.
    return "'" * bool(is_formula) + re.sub(r"(?<=[;\t\n])(?=[ \"]*[-+=@])", "'", text)


def table_as_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    text, columns = io.StringIO(), columns_of(rows)
    lines: list[list[Any]] = [columns, *([row.get(name) for name in columns] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(csv_cell, line) for line in lines)
    return text.getvalue()


def table_as_text(rows: Sequence[Mapping[str, Any]]) -> str:
    names = columns_of(rows)
    lines = [names, *([format_value(row.get(name)) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def png_bytes(figure: "Figure") -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    return image.getvalue()


def write_report(path: Path, title: str, sections: Sequence[Section]) -> None:
    """All text is escaped, so names from a user's files stay text."""
    head = f'<meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>'
    body = "\n".join([f"<h1>{escape(title)}</h1>", *map(_section, sections)])
    write_text(
        path,
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n',
    )


def _section(section: Section) -> str:
    parts = [f"<h2>{escape(section.title)}</h2>"]
    if section.text:
        parts.append(f"<p>{escape(section.text)}</p>")
    if section.table:
        columns = columns_of(section.table)
        rows = [_row("td", [row.get(column) for column in columns]) for row in section.table]
        parts.append(f"<table>{_row('th', columns)}{''.join(rows)}</table>")
    if section.figure is not None:
        image = base64.b64encode(png_bytes(section.figure)).decode()
        parts.append(f'<img alt="{escape(section.title)}" src="data:image/png;base64,{image}">')
    if section.listing:
        parts.append(f"<pre>{escape(section.listing)}</pre>")
    return "\n".join(parts)


def _row(tag: str, cells: Sequence[Any]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(format_value(cell))}</{tag}>' for cell in cells)}</tr>"
