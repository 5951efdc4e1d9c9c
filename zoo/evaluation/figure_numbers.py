"""The numbers that a Matplotlib figure shows, as a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection, QuadMesh
from matplotlib.figure import Figure
from matplotlib.lines import AxLine
from matplotlib.patches import Rectangle

COLUMNS = ("panel", "series", "x", "y", "value")


def numbers_of(figure: Figure) -> Iterator[tuple[Any, ...]]:
    """Yield a row of COLUMNS for each point, bar and cell. `value` is what a colour stands for."""
    shown = (axes for axes in figure.axes if axes.get_label() != "<colorbar>")
    for number, axes in enumerate(shown, 1):
        panel = " ".join([str(number), *(axes.get_title() or axes.get_ylabel()).split()])
        for place, (label, points) in enumerate(_series(axes), 1):
            series = str(place) if not label or label.startswith("_") else label
            yield from ((panel, series, *point) for point in points)


def _series(axes: Axes) -> Iterator[tuple[Any, list[Any]]]:
    for line in (each for each in axes.lines if not isinstance(each, AxLine)):
        yield line.get_label(), np.asarray(line.get_xydata()).tolist()
    for each in axes.collections:
        if isinstance(each, PathCollection):
            columns: list[Any] = [each.get_offsets(), each.get_array()]
            yield each.get_label(), np.column_stack([x for x in columns if x is not None]).tolist()
        elif isinstance(each, LineCollection):
            yield each.get_label(), [end for part in each.get_segments() for end in part.tolist()]
    for grid in (*axes.images, *(each for each in axes.collections if isinstance(each, QuadMesh))):
        cells = np.ndenumerate(np.ma.filled(grid.get_array().astype(float), np.nan))  # type: ignore[union-attr]
        yield grid.get_label(), [(*place[1::-1], float(value)) for place, value in cells]
    for bars in axes.containers:
        rectangles = (each for each in bars if isinstance(each, Rectangle))
        yield bars.get_label(), [(each.get_center()[0], each.get_height()) for each in rectangles]
