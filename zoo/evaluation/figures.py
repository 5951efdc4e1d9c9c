"""Figures that all families use. None touches pyplot, so they need no display."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from zoo.network import Spikes

OURS, ACCENT, MUTED, INK = "#1f6fb2", "#e0662b", "#8a93a0", "#1c2430"


def new_figure(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, np.ndarray]:
    """A figure as wide as the report's page, and its axes as a flat array."""
    figure = Figure(figsize=(10.5, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def draw_raster(axes: Axes, name: str, spikes: Spikes, neurons: int, dt_ms: float) -> None:
    time_s, neuron = spikes.step.cpu().numpy() * dt_ms / 1000, spikes.neuron.cpu().numpy()
    size = float(np.clip(130 / neurons, 1.5, 8))
    axes.plot(time_s, neuron, "|", color=INK, markersize=size, markeredgewidth=0.7)
    axes.set(ylabel=plain(name), ylim=(-0.5, neurons - 0.5))
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))


def learning_curves(history: Sequence[Mapping[str, float]]) -> Figure:
    """From one dict an epoch: the training error, validation metrics, and firing rates."""
    figure, (training, validation, rates) = new_figure(1, 3, 3.2)
    for axes, prefix, title in (
        (training, "train/", "Training"),
        (validation, "val/", "Validation"),
        (rates, "rate_hz/", "Mean rate in training (Hz)"),
    ):
        names = dict.fromkeys(
            name for epoch in history for name in epoch if name.startswith(prefix)
        )
        for name in names:
            epochs, values = zip(
                *((e["epoch"] + 1, e[name]) for e in history if name in e), strict=True
            )
            axes.plot(
                epochs, values, marker="." * (len(epochs) < 30), label=name.removeprefix(prefix)
            )
        axes.set(title=title, xlabel="epoch")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if names:
            axes.legend(frameon=False, fontsize="small")
    validation.set_ylim(bottom=0)
    rates.set_yscale("symlog", linthresh=0.1)
    rates.set_ylim(0, 1.5 * rates.get_ylim()[1])
    return figure
