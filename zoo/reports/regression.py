"""Estimates of real values against the truth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from zoo.evaluation.figures import ACCENT, INK, MUTED, OURS, new_figure, plain
from zoo.evaluation.regression import BASELINE, SPIKING, ScoredEstimates, errors

_LINES = {"least_squares": (MUTED, 0.5), BASELINE: (ACCENT, 0.8), SPIKING: (OURS, 1.4)}
_MOST_DRAWN = 10


def error_table(
    kind: str, names: Sequence[str], scored: Sequence[ScoredEstimates]
) -> list[dict[str, Any]]:
    """Return each method's RMSE for each target, averaged over the trials. `kind` heads `names`."""
    rmse = {name.replace("_", " "): errors(scored, name).mean(0) for name in scored[0].estimates}
    rows = [
        {kind: name} | {method: float(values[k]) for method, values in rmse.items()}
        for k, name in enumerate(names)
    ]
    means = {method: float(values.mean()) for method, values in rmse.items()}
    return rows + [{kind: "mean"} | means] * (len(rows) > 1)


def course_figure(labels: Sequence[str], scored: ScoredEstimates) -> Figure:
    """Return one trial over time, with a panel for each target. What is not scored is shaded."""
    labels, time_s = labels[:_MOST_DRAWN], scored.times_s
    figure, panels = new_figure(len(labels), 1, 1.9 + 1.5 * len(labels), sharex=True)
    for k, (axes, label) in enumerate(zip(panels, labels, strict=True)):
        for name in (name for name in _LINES if name in scored.estimates):
            colour, width = _LINES[name]
            axes.plot(
                time_s,
                scored.estimates[name][:, k],
                color=colour,
                lw=width,
                label=name.replace("_", " "),
            )
        axes.plot(time_s, scored.truth[:, k], color=INK, linewidth=1.2, label="measured")
        if not scored.scored[0]:
            axes.axvspan(0, time_s[np.argmax(scored.scored)], color="#eef1f5", zorder=0)
        axes.set(ylabel=plain(label), xlim=(0, time_s[-1]))
    panels[-1].set_xlabel("time (s)")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure


def scatter_figure(labels: Sequence[str], scored: Sequence[ScoredEstimates]) -> Figure:
    """Return each trial's last estimate against the truth, for the first four targets."""
    figure, panels = new_figure(1, min(len(labels), 4), 3.3)
    for k, (axes, label) in enumerate(zip(panels, labels, strict=False)):
        truth = [each.truth[-1, k] for each in scored]
        axes.axline((truth[0], truth[0]), slope=1, color=MUTED, linewidth=0.8)
        for name in (name for name in _LINES if name in scored[0].estimates):
            found = [each.estimates[name][-1, k] for each in scored]
            axes.plot(truth, found, ".", color=_LINES[name][0], markersize=3, label=name)
        axes.set(title=plain(label), xlabel="measured", ylabel="estimated", box_aspect=1)
    panels[0].legend(frameon=False, fontsize="small")
    return figure
