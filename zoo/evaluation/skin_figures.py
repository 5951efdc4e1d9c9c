"""Figures of contacts on a skin. Positions are [n, 2] millimetres."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.stats import binned_statistic_2d

from zoo.evaluation.figures import ACCENT, MUTED, OURS

_MOST_CONTACTS_DRAWN = 250


def draw_skin(axes: Axes, title: str, sensors_mm: np.ndarray | None = None) -> None:
    if sensors_mm is not None:
        axes.plot(*sensors_mm.T, "s", color="none", markeredgecolor="black", ms=5, label="sensor")
    axes.set(title=title, xlabel="x (mm)", ylabel="y (mm)", aspect="equal")


def draw_estimates(
    axes: Axes, true_mm: np.ndarray, estimated_mm: np.ndarray, missed: np.ndarray, size: float = 2.5
) -> None:
    shown = np.random.default_rng(0).permutation(len(true_mm))[:_MOST_CONTACTS_DRAWN]
    found, lost = shown[~missed[shown]], shown[missed[shown]]
    pairs = np.stack([true_mm[found], estimated_mm[found]], 1)
    axes.add_collection(LineCollection(list(pairs), colors=MUTED, linewidths=0.7))
    axes.plot(*true_mm[found].T, "o", color=OURS, markersize=size, label="true")
    axes.plot(*estimated_mm[found].T, "o", color=ACCENT, markersize=size, label="estimated")
    if len(lost):
        axes.plot(*true_mm[lost].T, "x", color="black", markersize=size + 1.5, label="missed")


def draw_error_map(axes: Axes, true_mm: np.ndarray, errors_mm: np.ndarray) -> None:
    """The median error in square cells of about four presses each."""
    low, span = true_mm.min(0), np.ptp(true_mm, axis=0)
    cell_mm = max(np.sqrt(4 * span.prod() / len(true_mm)), span.max() / 30, 1e-3)
    cells = np.maximum(np.round(span / cell_mm), 1).astype(int)
    edges = [
        np.linspace(a - 1e-3, a + max(b, cell_mm) + 1e-3, n + 1)
        for a, b, n in zip(low, span, cells, strict=True)
    ]
    medians = binned_statistic_2d(*true_mm.T, errors_mm, "median", edges).statistic
    top_mm = np.nanquantile(medians, 0.97)
    image = axes.pcolormesh(*edges, medians.T, cmap="viridis", vmin=0, vmax=top_mm)
    add_colour_bar(axes, image, "median error (mm)", extend="max")


def draw_map_activity(
    axes: Axes, positions_mm: np.ndarray, values: np.ndarray, label: str, **style: Any
) -> None:
    """A value for each neuron of the map, which may be any grid."""
    style = {"cmap": "magma_r", **style}
    x_mm, y_mm = positions_mm.T
    image: Any
    if min(len(np.unique(axis)) for axis in positions_mm.T) < 2:
        image = axes.scatter(x_mm, y_mm, c=values, **style)
    else:
        image = axes.tripcolor(x_mm, y_mm, values, shading="gouraud", **style)
    if label:
        add_colour_bar(axes, image, label)


def add_colour_bar(axes: Axes, image: Any, label: str, **options: Any) -> None:
    axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0.1, 0.04, 0.8)), label=label, **options)


def draw_error_distribution(axes: Axes, errors_mm: np.ndarray, label: str, **style: Any) -> None:
    axes.ecdf(errors_mm, label=f"{label}: median {np.median(errors_mm):.2f} mm", **style)
    axes.set(xlabel="error (mm)", ylabel="fraction of contacts")
    axes.legend(frameon=False, fontsize="small", loc="lower right")
