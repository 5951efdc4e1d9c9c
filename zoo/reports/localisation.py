"""Where the test presses were found, and one of them in full."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from zoo.evaluation import skin_figures
from zoo.evaluation.batches import batch_rate_hz, unpadded
from zoo.evaluation.figures import ACCENT, OURS, new_figure
from zoo.evaluation.localisation import ScoredPress, pooled
from zoo.evaluation.report import Section
from zoo.models import SpikingModel
from zoo.readouts.skin_map import OUTPUT
from zoo.reports.activity import activity_figure


def contacts_section(
    scored: list[ScoredPress], sensors_mm: np.ndarray | None, remark: str = ""
) -> Section:
    text = f"Test presses, at most 250 on the left. A miss is scored at the skin's centre. {remark}"
    return Section(
        "Where the contacts were found", text.strip(), _contacts_figure(scored, sensors_mm)
    )


def _contacts_figure(scored: list[ScoredPress], sensors_mm: np.ndarray | None) -> Figure:
    true_mm, errors_mm = pooled(scored, "true_mm"), pooled(scored, "errors_mm")
    figure, (contacts, error_map, distribution) = new_figure(1, 3, 3.9)
    skin_figures.draw_estimates(
        contacts, true_mm, pooled(scored, "estimated_mm"), pooled(scored, "missed")
    )
    skin_figures.draw_skin(contacts, "True and estimated", sensors_mm)
    figure.legend(loc="outside lower left", ncols=4, frameon=False, fontsize="small")
    skin_figures.draw_error_map(error_map, true_mm, errors_mm)
    skin_figures.draw_skin(error_map, "Error map", sensors_mm)
    skin_figures.draw_error_distribution(distribution, errors_mm, "test", color=OURS)
    distribution.set(
        title="Error distribution", xlim=(0, 1.3 * np.quantile(errors_mm, 0.98) + 1e-3)
    )
    return figure


def press_section(model: SpikingModel, scored: list[ScoredPress], data: Any) -> Section:
    press = sorted(scored, key=lambda each: each.errors_mm.mean())[len(scored) // 2]
    batch = next(iter(data.loader([press.trial])))
    figure, stream, (skin,) = activity_figure(
        model, unpadded(batch)[0], batch_rate_hz(batch), press.trial, beside=True
    )
    positions_mm = model.readout.get_buffer("positions_mm").cpu().numpy()
    counts = np.bincount(stream.recorded_spikes()[OUTPUT].neuron.cpu(), minlength=len(positions_mm))
    rates_hz = counts / (stream.steps * model.readout.dt_ms / 1000)
    skin_figures.draw_map_activity(skin, positions_mm, rates_hz, "rate (Hz)")
    skin.plot(*press.true_mm.T, "+", color="#39c0ff", markersize=11, mew=2, label="true")
    skin.plot(*press.estimated_mm.T, "x", color=ACCENT, markersize=7, mew=2, label="estimated")
    skin_figures.draw_skin(skin, "The map", data.context()["sensor_positions_mm"])
    skin.figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    text = (
        f"Trial {press.trial}, whose error is the median one: its signals, each population's "
        "spikes, and the map's mean rates."
    )
    return Section("One press", text, figure)
