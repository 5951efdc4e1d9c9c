"""Afferent and cuneate activity against force (da Costa et al. 2025, figs. 2 and 4)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from pydantic import PositiveFloat, PositiveInt
from scipy import stats

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings
from zoo.evaluation.figures import OURS, draw_raster, new_figure
from zoo.evaluation.localisation import Press, responses
from zoo.evaluation.report import Section
from zoo.families import CuneateNucleus
from zoo.learning.calcium import DT_MS
from zoo.learning.press_survey import AT_REST
from zoo.network import Spikes
from zoo.presets.base import INPUT
from zoo.readouts.skin_map import OUTPUT
from zoo.studies._cuneate import SHIPPED, context, trained_model, unless_given
from zoo.studies._skin import verdict
from zoo.studies._study import Study

FAMILY = "cuneate"

_WINDOW_STEPS, _STRIDE_STEPS = 100, 50
_LABELS = {
    "slow_hz": "active SAII (Hz)",
    "fast_hz": "active FAII (Hz)",
    "cuneate_hz": "cuneate, mean (Hz)",
    "active_cuneate": "active cuneate neurons",
}


class Options(Settings):
    model: str = SHIPPED  # a trained model, or a config to train
    presses: PositiveInt = 200  # simulated ones
    step_n: PositiveFloat = 0.5  # of the force levels


class Window(NamedTuple):
    force_n: float
    slow_hz: float  # as in the paper, over the afferents that fired; 0 if none did
    fast_hz: float
    cuneate_hz: float
    active_cuneate: float


def run(study: Study, options: Options) -> list[Section]:
    model = trained_model(study, options.model)
    simulator = {"presses": options.presses, "seed": 2, "force_n": (0.25, 4.25)}
    data = study.data(unless_given(study, {f"data.simulator.{k}": v for k, v in simulator.items()}))
    batches = data.evaluation_dataloader(model.provenance["data"]["fingerprint"])
    if data.describe()["simulated"]:
        batches = data.loader(range(len(data)))
    windows, means, example = [], [], None
    for press in responses(model, batches):
        if own := [each for each in _windows(model, press) if each.force_n >= options.step_n / 2]:
            windows += own
            means.append(np.mean(own, axis=0))
            example = press if not example or press.peak_force_n > example.peak_force_n else example
    if example is None:
        raise InputError(
            f"this study needs forces of at least {options.step_n / 2:g} N: the array 'force_n', "
            "or the authors' raw presses"
        )

    columns = dict(zip(Window._fields, np.array(windows).T, strict=True))
    level_n = np.round(columns["force_n"] / options.step_n) * options.step_n
    groups = {float(n): {k: columns[k][level_n == n] for k in _LABELS} for n in np.unique(level_n)}
    rows = [
        {"force_n": n, "windows": int((level_n == n).sum())}
        | {name: float(np.mean(values)) for name, values in group.items()}
        for n, group in groups.items()
    ]
    figure, axes = new_figure(1, len(_LABELS), 3.2)
    for each, (name, label) in zip(axes, _LABELS.items(), strict=True):
        values = [group[name] for group in groups.values()]
        box = {"widths": 0.6 * options.step_n, "showfliers": False, "manage_ticks": False}
        each.boxplot(values, positions=list(groups), **box)
        each.plot(list(groups), [row[name] for row in rows], ".", color=OURS)
        each.set(xlabel="force (N)", ylabel=label)
    text = f"In windows of 100 ms; the table and the dots are means. {context(model, data)}"
    return [
        Section("Activity against force", text, figure, rows),
        Section("One press", f"Trial {example.trial}, the hardest.", _press_figure(model, example)),
        Section("Effects", table=_effects(np.array(means))),
    ]


def _windows(model: CuneateNucleus, press: Press) -> Iterator[Window]:
    first_fast = model.channels * len(model.settings.encoder.slow_gains)
    window_s = _WINDOW_STEPS * DT_MS / 1000
    for start in range(0, len(press.load) - _WINDOW_STEPS + 1, _STRIDE_STEPS):
        stop = start + _WINDOW_STEPS
        if (load := float(press.load[start:stop].mean())) < AT_REST:
            continue
        afferents, cuneate = (press.neurons_between(n, start, stop) for n in (INPUT, OUTPUT))
        slow_hz, fast_hz = (
            len(own) / max(len(np.unique(own)), 1) / window_s
            for own in (afferents[afferents < first_fast], afferents[afferents >= first_fast])
        )
        cuneate_hz = len(cuneate) / len(model.centres_mm) / window_s
        yield Window(load * press.peak_force_n, slow_hz, fast_hz, cuneate_hz, len(set(cuneate)))


def _effects(means: np.ndarray) -> list[dict[str, str]]:
    """On each press's mean: the windows of one press are not independent."""
    columns = dict(zip(Window._fields, means.T, strict=True))
    rows = []
    for name, claim in (
        ("slow_hz", "SAII afferents fire faster under more force"),
        ("cuneate_hz", "cuneate neurons fire faster under more force"),
        ("active_cuneate", "more force recruits more cuneate neurons"),
    ):
        if len(means) < 3 or not (np.ptp(columns[name]) and np.ptp(columns["force_n"])):
            rows.append(verdict(claim, None, "too few presses, or no variation"))
            continue
        test = stats.spearmanr(columns["force_n"], columns[name], alternative="greater")
        evidence = f"Spearman ρ = {test.statistic:.2f}, p = {test.pvalue:.2g}, {len(means)} presses"
        rows.append(verdict(claim, bool(test.pvalue < 0.05), evidence))
    return rows


def _press_figure(model: CuneateNucleus, press: Press) -> Figure:
    figure, (force, *rasters) = new_figure(3, 1, 5, sharex=True)
    force.plot(np.arange(len(press.load)) * DT_MS / 1000, press.load * press.peak_force_n)
    force.set_ylabel("force (N)")
    for axes, (name, spikes) in zip(rasters, press.spikes.items(), strict=True):
        step, neuron = torch.from_numpy(spikes)
        neurons = model.network.layout.sizes[name]
        draw_raster(axes, name, Spikes(0 * step, step, neuron), neurons, DT_MS)
    rasters[-1].set_xlabel("time (s)")
    return figure
