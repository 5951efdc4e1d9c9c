"""The figures of the EEG study."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
from matplotlib.figure import Figure

from zoo.evaluation.figures import ACCENT, MUTED, OURS, new_figure, plain
from zoo.stimulation.eeg.recording import has_positions
from zoo.stimulation.eeg.responses import Cluster, Comparison

_MOST_LABELS = 32
_MAPS_A_ROW = 10


def components(ica: mne.preprocessing.ICA) -> Figure:
    """The strongest, and all that were removed."""
    shown = sorted({*range(min(ica.n_components_, 3 * _MAPS_A_ROW)), *ica.exclude})
    rows = -(-len(shown) // _MAPS_A_ROW)
    figure, panels = new_figure(rows, _MAPS_A_ROW, 1.25 * rows)
    patterns = ica.get_components()
    for axes in panels:
        axes.set_axis_off()
    for axes, index in zip(panels, shown, strict=False):
        _draw_map(axes, patterns[:, index], ica.info)
        removed = index in ica.exclude
        colour = ACCENT if removed else "black"
        axes.set_title(f"{index}{' removed' * removed}", fontsize="small", color=colour)
    return figure


def responses(
    info: mne.Info,
    times_s: np.ndarray,
    means: Mapping[str, np.ndarray],
    peaks: Sequence[Mapping[str, Any]],
) -> Figure:
    figure, panels = new_figure(len(means), 2, 0.4 + 2.3 * len(means), width_ratios=[4, 1])
    for (course, scalp), (event, mean), peak in zip(
        panels.reshape(-1, 2), means.items(), peaks, strict=True
    ):
        course.plot(times_s, mean.T, color=MUTED, linewidth=0.5)
        name, time_s = peak["peak_channel"], peak["peak_time_s"]
        course.plot(times_s, mean[info.ch_names.index(name)], color=OURS, label=plain(name))
        course.axvline(0, color="black", linewidth=0.6)
        course.set(title=plain(event), xlabel="time (s)", ylabel="prestimulus SD")
        course.legend(frameon=False, loc="upper left")
        scalp.set_axis_off()
        if has_positions(info):
            _draw_map(scalp, mean[:, np.searchsorted(times_s, time_s)], info)
            scalp.set_title(f"{time_s:.3f} s", fontsize="medium")
    return figure


def t_map(channels: Sequence[str], result: Comparison, outlined: Sequence[Cluster]) -> Figure:
    figure, [axes] = new_figure(1, 1, 4.5)
    limit, rows = np.abs(result.t).max(), np.arange(len(channels))
    image = axes.pcolormesh(result.times_s, rows, result.t, cmap="RdBu_r", vmin=-limit, vmax=limit)
    for cluster in outlined:
        axes.contour(result.times_s, rows, cluster.mask, [0.5], colors="black", linewidths=0.6)
    _label(axes.yaxis, channels, _MOST_LABELS)
    axes.set(xlabel="time (s)", ylim=(len(channels) - 0.5, -0.5))
    figure.colorbar(image, label="t")
    return figure


def sources(points_mm: np.ndarray, found: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    """`found` has eLORETA's strengths and the dipole's position, by title."""
    figure, panels = new_figure(len(found), 3, 3 * len(found))
    views = {"from above": (0, 1), "from the right": (1, 2), "from behind": (0, 2)}
    for row, (title, (strengths, dipole_mm)) in zip(
        panels.reshape(-1, 3), found.items(), strict=True
    ):
        order = strengths.argsort()  # the strongest are drawn on top
        for axes, (view, (across, up)) in zip(row, views.items(), strict=True):
            x_mm, y_mm = points_mm[order][:, [across, up]].T
            dots = axes.scatter(
                x_mm, y_mm, 105, strengths[order], marker="s", cmap="YlGnBu", vmin=0
            )
            axes.plot(dipole_mm[across], dipole_mm[up], "X", color=ACCENT, mec="white", ms=11)
            axes.set(xlabel=f"{'xyz'[across]} (mm)", ylabel=f"{'xyz'[up]} (mm)", aspect="equal")
            axes.set_title(plain(f"{title}, {view}"), fontsize="medium")
        figure.colorbar(dots, ax=list(row), label="nA·m", shrink=0.8)
    return figure


def coherence(names: Sequence[str], by_event: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    bands = next(iter(by_event.values()))
    top = max(weights.max() for each in by_event.values() for weights in each.values())
    height = 0.5 + 2 * len(by_event)
    figure, panels = new_figure(len(by_event), len(bands), height, sharex=True, sharey=True)
    cells = [(event, *band) for event, each in by_event.items() for band in each.items()]
    for axes, (event, band, weights) in zip(panels, cells, strict=True):
        image = axes.imshow(weights, cmap="YlGnBu", vmin=0, vmax=top)
        axes.set_title(plain(f"{event}, {band}"), fontsize="medium")
        _label(axes.xaxis, names, 14, rotation=90)
        _label(axes.yaxis, names, 14)
    figure.colorbar(image, ax=list(panels), label="lagged coherence", shrink=0.8)
    return figure


def _draw_map(axes: Any, values: np.ndarray, info: mne.Info) -> None:
    mne.viz.plot_topomap(values, info, axes=axes, show=False, contours=0, res=48, cmap="RdBu_r")


def _label(axis: Any, names: Sequence[str], most: int, **style: Any) -> None:
    shown = range(0, len(names), -(-len(names) // most))
    axis.set_ticks(shown, [plain(names[index]) for index in shown], fontsize="x-small", **style)
