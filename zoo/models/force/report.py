"""The force family's part of report.html."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from zoo.evaluation.figures import ACCENT, INK, MUTED, OURS, draw_raster, new_figure, plain
from zoo.evaluation.report import Section
from zoo.models.force.scoring import SPIKING, Scored, errors
from zoo.models.force.stream import Frames
from zoo.models.force.trials import Trial
from zoo.models.force.wiring import units_of_fingers

if TYPE_CHECKING:
    from zoo.models.force.decoder import ForceDecoder

DECODERS = {SPIKING: "spiking", "least_squares": "least squares", "ridge": "ridge"}
_LINES = {"least_squares": (MUTED, 0.5), "ridge": (ACCENT, 0.8), SPIKING: (OURS, 1.4)}
_MOST_FINGERS_DRAWN = 10


def sections(model: "ForceDecoder", data: Any) -> list[Section]:
    scored = model.score(data.test_dataloader())
    shown = scored[0].trial
    return [
        Section(
            "Against the baselines",
            "Test RMSE in %MVC, every 50 ms. Least squares sees each unit's count in the last "
            "100 ms, and ridge its 200 ms exponential trace. All three decoders are causal.",
            table=finger_table(model, scored),
        ),
        Section(
            "Force",
            f"Trial {shown.number}. Flexion is positive. Any shaded part was used for training.",
            force_figure(model.fingers, scored[0]),
        ),
        Section(
            "Spikes",
            f"The motor units and the decoder's neurons in trial {shown.number}, finger by finger "
            "from the bottom.",
            raster_figure(model, shown),
        ),
    ]


def finger_table(model: "ForceDecoder", scored: Sequence[Scored]) -> list[dict[str, Any]]:
    """Each decoder's RMSE for each finger, averaged over the trials."""
    rmse = {label: errors(scored, name).mean(0) for name, label in DECODERS.items()}
    rows: list[dict[str, Any]] = [
        {"finger": model.fingers[finger], "units": len(units)}
        | {label: float(values[finger]) for label, values in rmse.items()}
        for finger, units in enumerate(units_of_fingers(model.sizes))
    ]
    means = {label: float(values.mean()) for label, values in rmse.items()}
    return rows + [{"finger": "mean", "units": None} | means] * (len(rows) > 1)


def force_figure(fingers: Sequence[str], scored: Scored) -> Figure:
    fingers = fingers[:_MOST_FINGERS_DRAWN]
    figure, panels = new_figure(len(fingers), 1, 1.9 + 1.5 * len(fingers), sharex=True)
    time_s, (force, tested) = scored.trial.frame_times_s, scored.trial.labels()
    for finger, axes in enumerate(panels):
        for name, (colour, width) in _LINES.items():
            estimate = scored.estimates[name][:, finger]
            axes.plot(time_s, estimate, color=colour, linewidth=width, label=DECODERS[name])
        axes.plot(time_s, force[:, finger], color=INK, linewidth=1.2, label="measured")
        if not tested[0]:
            axes.axvspan(0, time_s[np.argmax(tested)], color="#eef1f5", zorder=0)
        name = f"{plain(fingers[finger])}\n" * (len(fingers) > 1)
        axes.set(ylabel=f"{name}force (%MVC)", xlim=(0, time_s[-1]))
    panels[-1].set_xlabel("time (s)")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure


def raster_figure(model: "ForceDecoder", trial: Trial) -> Figure:
    frames = Frames(model, trial.number, 0, True, record=True)
    frames.run(trial)
    spikes, network = frames.spikes, model.network
    figure, panels = new_figure(len(spikes), 1, 0.6 + 2.2 * len(spikes), sharex=True)
    for axes, (name, own) in zip(panels, spikes.items(), strict=True):
        draw_raster(axes, name, own, network.layout.sizes[name], network.graph.dt_ms)
    panels[-1].set(xlabel="time (s)", xlim=(0, trial.duration_s))
    return figure
