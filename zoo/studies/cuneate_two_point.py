"""Weber's two-point test on the map's first spikes (da Costa et al. 2025, fig. 6d to f)."""

from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from pydantic import Field, PositiveFloat, PositiveInt

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings
from zoo.evaluation import skin_figures
from zoo.evaluation.figures import ACCENT, MUTED, OURS, new_figure
from zoo.evaluation.localisation import press_start
from zoo.evaluation.psychophysics import clopper_pearson
from zoo.evaluation.report import Section
from zoo.evaluation.two_point import Psychometric, felt_points_mm, fit_psychometric, latency_map_ms
from zoo.families import CuneateNucleus
from zoo.learning.calcium import DT_MS
from zoo.models import ModelState
from zoo.readouts.skin_map import OUTPUT
from zoo.studies._cuneate import context, trained_model, unless_given
from zoo.studies._study import Study

FAMILY = "cuneate"

PAPER = Psychometric(0.53, 0.35, 35.26, 0.27)
PAPER_THRESHOLD_MM = 42.25
_REST_S, _PRESS_S = 0.5, 0.5
_PAIRS_DRAWN_PER_TRIAL = 60  # few random pairs have a given separation


class Options(Settings):
    model: str = "cuneate/sharp.forearm_sim"  # a trained model, or a config to train
    # The paper stops at 60 mm.
    separations_mm: tuple[PositiveFloat, ...] = Field(default=tuple(range(20, 95, 5)), min_length=3)
    tolerance_mm: PositiveFloat = 2.5  # a pair counts for a separation this near to its own
    trials: PositiveInt = 60  # at most, for each separation and for single presses


class Felt(NamedTuple):
    true_mm: np.ndarray
    latency_ms: np.ndarray
    points_mm: np.ndarray


def run(study: Study, options: Options) -> list[Section]:
    model = trained_model(study, options.model)

    def simulated(contacts: int, presses: int, **more: Any) -> Any:
        own = {"contacts": contacts, "presses": presses, "seed": 3, "min_separation_mm": 0}
        keys = unless_given(study, {f"data.simulator.{k}": v for k, v in own.items()})
        return study.data(keys | {f"data.simulator.{k}": v for k, v in more.items()})

    singles = pairs = simulated(1, options.trials)
    if singles.describe()["simulated"]:
        # The paper's probes share one spring, so two tips share the force of one.
        force_n = [each / 2 for each in singles.settings.simulator.force_n]
        pairs = simulated(2, _PAIRS_DRAWN_PER_TRIAL * options.trials, force_n=force_n)
    felt: dict[float, list[Felt]] = {}
    for separation_mm in (0.0, *sorted(options.separations_mm)):
        data = pairs if separation_mm else singles
        if len(trials := _trials_at(data.positions_mm, separation_mm, options)):
            felt[separation_mm] = [_feel(model, data[trial]) for trial in trials]
    if len(felt) < len(PAPER):
        raise InputError(
            f"the fit needs presses at {len(PAPER)} separations, and the data has {len(felt)}. "
            "Give pairs as 'positions_mm' [trial, 2, 2], and see --study.separations_mm"
        )

    rows = [_row(separation_mm, trials) for separation_mm, trials in felt.items()]
    fit = fit_psychometric(np.array(list(felt)), np.array([row["felt_as_two"] for row in rows]))
    threshold_mm = fit.threshold_mm(tried_mm=[each for each in felt if each])
    fits = [
        {
            "fit": "here",
            **fit._asdict(),
            "threshold_mm": "no threshold" if threshold_mm is None else threshold_mm,
        },
        {"fit": "paper", **PAPER._asdict(), "threshold_mm": PAPER_THRESHOLD_MM},
    ]
    text = (
        "Separation 0 is one tip. A trial without a spike counts as not felt as two. Bars are "
        f"exact 95 % intervals. {context(model, pairs)}"
    )
    return [
        Section("Two-point discrimination", text, _figure(model, felt, rows, fit), rows),
        Section("Psychometric fit", "The threshold is where it rises through 0.75.", table=fits),
    ]


def _trials_at(positions_mm: np.ndarray, separation_mm: float, options: Options) -> np.ndarray:
    contacts = (~np.isnan(positions_mm[..., 0])).sum(1)
    chosen = contacts == (2 if separation_mm else 1)
    if separation_mm and chosen.any():
        apart_mm = np.linalg.norm(positions_mm[:, 0] - positions_mm[:, 1], axis=1)
        chosen &= np.abs(apart_mm - separation_mm) < options.tolerance_mm
    return np.flatnonzero(chosen)[: options.trials]


@torch.no_grad()
def _feel(model: CuneateNucleus, trial: dict[str, Any]) -> Felt:
    """As in the paper, the press is cut out at its onset and follows half a second of rest."""
    rate_hz = trial["rate_hz"] or 1 / _PRESS_S
    start = press_start(trial["load"])
    pressed = torch.as_tensor(trial["signals"][start:][: max(round(_PRESS_S * rate_hz), 1)])
    model.admit(pressed[None], ModelState(offset=torch.zeros(())), rate_hz)
    rest = model.encoder.baseline.expand(max(round(_REST_S * rate_hz), 1), -1)
    recording = {"trials": [torch.cat([rest, pressed])], "rate_hz": rate_hz}
    spikes = next(model.run_trials(recording, [0], record=True)).spikes[OUTPUT]
    grid, centres_mm = model.settings.fields.grid, model.centres_mm.numpy()
    latency_ms = latency_map_ms(spikes.step.numpy() * DT_MS, spikes.neuron.numpy(), grid)
    points_mm = felt_points_mm(latency_ms, centres_mm, float(model.radius_mm))
    return Felt(trial["positions_mm"], latency_ms, points_mm)


def _row(separation_mm: float, trials: list[Felt]) -> dict[str, Any]:
    points = [len(each.points_mm) for each in trials]
    low, high = clopper_pearson(points.count(2), len(points))
    return {
        "separation_mm": separation_mm,
        "trials": len(points),
        "silent": points.count(0),
        "felt_as_two": points.count(2) / len(points),
        "low": low,
        "high": high,
    }


def _figure(
    model: CuneateNucleus,
    felt: dict[float, list[Felt]],
    rows: list[dict[str, Any]],
    fit: Psychometric,
) -> Figure:
    figure, (curve, *maps) = new_figure(1, 3, 3.7)
    rate, low, high = (np.array([row[k] for row in rows]) for k in ("felt_as_two", "low", "high"))
    curve.errorbar(list(felt), rate, [rate - low, high - rate], fmt="o", color=OURS, ms=4)
    x_mm = np.linspace(0, max(felt), 200)
    curve.plot(x_mm, fit(x_mm), color=OURS, label="here")
    curve.plot(x_mm, PAPER(x_mm), "--", color=ACCENT, label="paper")
    curve.axhline(0.75, color=MUTED, linewidth=0.8)
    curve.set(xlabel="separation (mm)", ylabel="fraction felt as two", ylim=(0, 1))
    curve.legend(frameon=False, fontsize="small", loc="lower right")
    for axes, separation_mm in zip(maps, (min(felt), max(felt)), strict=True):
        first = felt[separation_mm][0]
        centres_mm, latency_ms = model.centres_mm.numpy(), first.latency_ms.ravel()
        skin_figures.draw_map_activity(axes, centres_mm, latency_ms, "latency (ms)", cmap="magma")
        axes.plot(*first.true_mm.T, "+", color="#39c0ff", ms=11, markeredgewidth=2, label="tip")
        axes.plot(*first.points_mm.T, "x", color="#3a9c6b", ms=7, markeredgewidth=2, label="felt")
        skin_figures.draw_skin(axes, f"First trial at {separation_mm:g} mm")
    handles, labels = maps[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower right", ncols=2, frameon=False)
    return figure
