"""report.html: one self-contained page."""

import base64
import csv
import functools
import io
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from _somatozoo.files import replacing, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURES = "figures"  # the folder beside a report
_MOST_VECTOR_POINTS = 5000  # of a line; more would make an SVG slow to open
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


def flat(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's own metrics, without the label of their data and what stands beside them."""
    return {k: v for k, v in metrics.items() if k != "simulated" and not isinstance(v, Mapping)}


def results_table(metrics: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return a row for each metric, with the baseline's value if there is one."""
    theirs = metrics.get("baseline")
    return [
        {"metric": name, "value": value} | ({"baseline": theirs.get(name)} if theirs else {})
        for name, value in flat(metrics).items()
    ]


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
    return _inert(value) if isinstance(value, str) else value


@functools.lru_cache(1024)
def _inert(value: str) -> str:
    text = re.sub(r"\r\n?", "\n", value)  # the csv module leaves a lone CR unquoted
    is_formula = re.match(r"\s*[-+=@]", text) and not re.fullmatch(r"[-+][\d.]+(e[-+]?\d+)?", text)
    # Where spreadsheets split at semicolons or tabs, a cell begins after each of those too.
    return "'" * bool(is_formula) + re.sub(r"(?<=[;\t\n])(?=[ \"]*[-+=@])", "'", text)


def table_as_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    columns = columns_of(rows)
    return _as_csv([columns, *([row.get(name) for name in columns] for row in rows)])


def _as_csv(lines: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(csv_cell, line) for line in lines)
    return text.getvalue()


def table_as_text(rows: Sequence[Mapping[str, Any]]) -> str:
    names = columns_of(rows)
    lines = [names, *([format_value(row.get(name)) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


class Picture(NamedTuple):
    """A drawn figure. Matplotlib's font lacks many scripts, which each form makes up for."""

    png: bytes
    svg: bytes
    lacks_letters: bool  # which the SVG leaves to the browser's fonts

    @property
    def url(self) -> str:
        kind, image = ("svg+xml", self.svg) if self.lacks_letters else ("png", self.png)
        return f"data:image/{kind};base64,{base64.b64encode(image).decode()}"


def picture_of(figure: "Figure") -> Picture:
    png, lacking = _drawn(figure, "png")
    if lacking:
        _add_fonts(figure, lacking)
        png = _drawn(figure, "png")[0]
    figure.set_layout_engine("none")  # the layout stands, and is most of a drawing's cost
    for line in (line for axes in figure.axes for line in axes.lines):
        line.set_rasterized(len(line.get_xydata()) > _MOST_VECTOR_POINTS)  # type: ignore[arg-type]
    return Picture(png, _drawn(figure, "svg")[0], bool(lacking))


def _drawn(figure: "Figure", kind: str) -> tuple[bytes, set[str]]:
    """The image, and the letters that its fonts lack."""
    import matplotlib

    image, lacking = io.BytesIO(), set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph|.*does not support")
        with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "somatozoo"}):
            options = {"dpi": 300, "metadata": {"Date": None}} if kind == "svg" else {"dpi": 120}
            figure.savefig(image, format=kind, **options)
    for warning in caught:
        if glyph := re.match(r"Glyph (\d+) ", str(warning.message)):
            lacking.add(chr(int(glyph[1])))
        elif "does not support" not in str(warning.message):  # the same fault, told by its script
            warnings.showwarning(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    return image.getvalue(), lacking


def _add_fonts(figure: "Figure", letters: set[str]) -> None:
    from matplotlib import font_manager, text

    families = []
    for font in font_manager.fontManager.ttflist:
        if letters and "Last Resort" not in font.name and Path(font.fname).is_file():
            glyphs = font_manager.get_font(font.fname)
            if found := {letter for letter in letters if glyphs.get_char_index(ord(letter))}:
                families.append(font.name)
                letters = letters - found
    for label in figure.findobj(text.Text):
        label.set_fontfamily([*label.get_fontfamily(), *families])


def pictures_of(sections: Sequence[Section]) -> list[Picture | None]:
    return [None if each.figure is None else picture_of(each.figure) for each in sections]


def file_stem(section: Section) -> str:
    return re.sub(r"\W+", "-", section.title.lower()).strip("-")


def _write_figure(stem: Path, figure: "Figure", picture: Picture) -> None:
    from zoo.evaluation.figure_numbers import COLUMNS, numbers_of

    with replacing(stem.with_suffix(".svg")) as temporary:
        temporary.write_bytes(picture.svg)
    rows = ((*row, *[None] * (len(COLUMNS) - len(row))) for row in numbers_of(figure))
    write_text(stem.with_suffix(".csv"), _as_csv([COLUMNS, *rows]))


def write_report(
    path: Path, title: str, sections: Sequence[Section], pictures: Sequence[Picture | None] = ()
) -> None:
    """Write the page, and in a folder beside it each figure as SVG and its numbers as CSV.

    All text is escaped, so names from a user's files stay text. `pictures` spare the drawing.
    """
    pictures = pictures or pictures_of(sections)
    for section, picture in zip(sections, pictures, strict=True):
        if picture and section.figure:
            _write_figure(path.parent / FIGURES / file_stem(section), section.figure, picture)
    head = f'<meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>'
    body = "\n".join([f"<h1>{escape(title)}</h1>", *map(_section, sections, pictures)])
    write_text(
        path,
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n',
    )


def _section(section: Section, picture: Picture | None) -> str:
    parts = [f"<h2>{escape(section.title)}</h2>"]
    if section.text:
        parts.append(f"<p>{escape(section.text)}</p>")
    if section.table:
        columns = columns_of(section.table)
        rows = [_row("td", [row.get(column) for column in columns]) for row in section.table]
        parts.append(f"<table>{_row('th', columns)}{''.join(rows)}</table>")
    if picture:
        parts.append(f'<img alt="{escape(section.title)}" src="{picture.url}">')
    if section.listing:
        parts.append(f"<pre>{escape(section.listing)}</pre>")
    return "\n".join(parts)


def _row(tag: str, cells: Sequence[Any]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(format_value(cell))}</{tag}>' for cell in cells)}</tr>"
