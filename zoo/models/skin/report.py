"""The skin family's part of report.html."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.figure import Figure

from zoo.evaluation import skin_figures
from zoo.evaluation.figures import ACCENT, OURS, draw_raster, new_figure
from zoo.evaluation.report import Section
from zoo.models.base import Batch
from zoo.models.skin.scoring import Scored, pooled
from zoo.models.skin.settings import INPUT, OUTPUT
from zoo.network import noise_keys

if TYPE_CHECKING:
    from zoo.models.skin.localiser import SkinLocaliser


def sections(model: "SkinLocaliser", data: Any) -> list[Section]:
    scored = model.score(data.test_dataloader())
    sensors_mm = data.context()["sensor_positions_mm"]
    typical = sorted(scored, key=lambda each: each.errors_mm.mean())[len(scored) // 2]
    return [
        Section(
            "Where the contacts were found",
            "Test presses, at most 250 on the left. A miss is scored at the skin's centre.",
            contacts_figure(scored, sensors_mm),
        ),
        Section(
            "One press",
            f"Trial {typical.trial}, whose error is the median one: its signals, each population's "
            "spikes, and the map's mean rates.",
            press_figure(model, next(iter(data.loader([typical.trial]))), typical, sensors_mm),
        ),
    ]


def contacts_figure(scored: list[Scored], sensors_mm: np.ndarray | None) -> Figure:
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


@torch.no_grad()
def press_figure(
    model: "SkinLocaliser", batch: Batch, scored: Scored, sensors_mm: np.ndarray | None
) -> Figure:
    signals = batch["signals"][:, : int(batch["length"][0])].to(model.encoder.baseline)
    sample_of_step = model.hold(float(batch["rate_hz"][0])).sample_of_step(signals.shape[1])
    counts, spikes, _ = model.network(
        {INPUT: model.encoder(signals)},
        sample_of_step=sample_of_step,
        noise_keys=noise_keys(0, batch["trial"]),
        record=True,
    )
    dt_ms = model.network.graph.dt_ms
    duration_s = len(sample_of_step) * dt_ms / 1000
    figure = Figure(figsize=(10.5, 1.3 * len(spikes) + 1.7), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(1.6, 1))[0]
    traces, *rasters = left.subplots(1 + len(spikes), sharex=True)
    time_s = np.arange(len(sample_of_step)) * dt_ms / 1000
    traces.plot(time_s, signals[0].cpu()[sample_of_step], linewidth=0.7)
    traces.set(ylabel="signals", xlim=(0, duration_s))
    for axes, (name, own) in zip(rasters, spikes.items(), strict=True):
        draw_raster(axes, name, own, model.network.layout.sizes[name], dt_ms)
    rasters[-1].set_xlabel("time (s)")
    left.align_ylabels()

    skin = right.subplots()
    rates_hz = counts[OUTPUT][0, 0].cpu().numpy() / duration_s
    skin_figures.draw_map_activity(
        skin, model.map.positions_mm.cpu().numpy(), rates_hz, "rate (Hz)"
    )
    skin.plot(
        *scored.true_mm.T, "+", color="#39c0ff", markersize=11, markeredgewidth=2, label="true"
    )
    skin.plot(
        *scored.estimated_mm.T,
        "x",
        color=ACCENT,
        markersize=7,
        markeredgewidth=2,
        label="estimated",
    )
    skin_figures.draw_skin(skin, "The map", sensors_mm)
    right.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure
