"""One trial as the model meets it: its signals, and each population's spikes."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from _somatozoo.events import Events
from zoo.evaluation.figures import draw_raster
from zoo.models import SpikingModel, Stream


def activity_figure(
    model: SpikingModel,
    signals: Any,
    rate_hz: float,
    trial: int,
    below: int = 0,
    beside: bool = False,
) -> tuple[Figure, Stream, list[Any]]:
    """Run [time, channel] signals or `Events`, and draw what happened.

    Returns the figure, the stream that ran, and empty axes for the task: `below` of them on the
    same time axis, and then one `beside` those if that is asked for.
    """
    rate_hz = model.held_rate_hz(rate_hz)
    stream = Stream(model, rate_hz, trial=trial, record=True, check_range=False)
    stream.push(signals)
    spikes, dt_ms = stream.recorded_spikes(), model.network.graph.dt_ms
    traces = 0 if isinstance(signals, Events) else 1
    rows = traces + len(spikes) + below
    figure = Figure(figsize=(10.5, 0.4 + 1.5 * rows), layout="constrained")
    left, *right = figure.subfigures(
        1, 1 + beside, squeeze=False, width_ratios=(1.6, 1)[: 1 + beside]
    )[0]
    panels = left.subplots(rows, sharex=True, squeeze=False)[:, 0]
    if traces:
        departures = np.asarray(signals - model.encoder.baseline.cpu())
        shown = np.append(departures, departures[-1:], 0)  # the last sample lasts a period too
        panels[0].plot(
            np.arange(len(shown)) / rate_hz, shown, linewidth=0.7, drawstyle="steps-post"
        )
        panels[0].set_ylabel("signals − baseline")
    for axes, (name, own) in zip(panels[traces:], spikes.items(), strict=False):
        draw_raster(axes, name, own, model.network.layout.sizes[name], dt_ms)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1].set(xlabel="time (s)", xlim=(0, stream.steps * dt_ms / 1000))
    left.align_ylabels()
    return figure, stream, [*panels[rows - below :], *(each.subplots() for each in right)]
