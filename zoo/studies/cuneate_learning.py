"""What learning does to the map and to its error (da Costa et al. 2025, figs. 3 and 6)."""

import copy
from collections import defaultdict
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PositiveFloat

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings
from zoo.evaluation import skin_figures
from zoo.evaluation.figures import ACCENT, MUTED, OURS, new_figure
from zoo.evaluation.localisation import Press, match_contacts, press_start, responses, score_press
from zoo.evaluation.report import Section
from zoo.evaluation.statistics import blocked_wilcoxon, spatial_blocks
from zoo.families import CuneateNucleus
from zoo.readouts.centroid import centroid_mm
from zoo.readouts.skin_map import OUTPUT
from zoo.studies._cuneate import context, unless_given
from zoo.studies._skin import verdict
from zoo.studies._study import Study

FAMILY = "cuneate"

SEED, CONTROL, LEARNED = "seed weights", "seed weights, no inhibition", "learned"
CENTROID = "sensors' centroid"
PAPER_MEDIANS_MM = {SEED: 36.26, LEARNED: 14.11, CENTROID: 15.72}
_COLOURS = {SEED: MUTED, CONTROL: "#3a9c6b", LEARNED: OURS, CENTROID: ACCENT}
# The paper's 1846 presses; other ones than those on which the defaults were chosen.
_DATA = {"data.simulator.presses": 1846, "data.simulator.seed": 7, "data.validation_fraction": 1e-4}


class Options(Settings):
    config: str = "cuneate/calcium"
    folds: Annotated[int, Field(ge=1)] = 4  # 1 keeps the data's own split
    windows_ms: tuple[Annotated[int, Field(ge=10)], ...] = (10, 20, 50, 100, 200, 500, 1000, 2000)
    regions_mm: tuple[PositiveFloat, ...] = (20, 25, 30, 35, 40, 45, 50, 55)  # radii


class _Results:
    """For the test presses of all folds: rows of (error in mm, missed)."""

    def __init__(self) -> None:
        self.by_stage: dict[str, list[tuple[float, bool]]] = defaultdict(list)
        self.by_window: dict[int, list[tuple[float, bool]]] = defaultdict(list)
        self.true_mm: list[np.ndarray] = []
        self.folds: list[int] = []

    def add(self, model: CuneateNucleus, data: Any, fold: int, options: Options) -> None:
        seeded = copy.deepcopy(model).reseed()
        control = copy.deepcopy(seeded)
        control.synapses.inhibitory.zero_()
        control.connect()
        for stage, each in ((SEED, seeded), (CONTROL, control), (LEARNED, model)):
            for press in responses(
                each, data.test_dataloader(), sensors_mm=model.known_sensors_mm()
            ):
                if len(press.true_mm) != 1:
                    raise InputError("this study needs one labelled contact in each trial")
                scored = score_press(each.readout, press)
                self.by_stage[stage].append((float(scored.errors_mm[0]), bool(scored.missed[0])))
                if stage == LEARNED:
                    self.true_mm.append(press.true_mm[0])
                    self.folds.append(fold)
                    if press.sensor_centroid_mm is not None:
                        error_mm = float(np.linalg.norm(press.true_mm - press.sensor_centroid_mm))
                        self.by_stage[CENTROID].append((error_mm, False))
                    start = press_start(press.load)
                    for window_ms in options.windows_ms:
                        self.by_window[window_ms].append(_in_window(model, press, start, window_ms))


def _in_window(model: CuneateNucleus, press: Press, start: int, steps: int) -> tuple[float, bool]:
    """The error in mm of the centroid of these steps' spikes, and whether there were none."""
    centres_mm = model.centres_mm.double().numpy()
    found_mm = centroid_mm(press.neurons_between(OUTPUT, start, start + steps), centres_mm)
    estimated_mm, missed = match_contacts(press.true_mm, found_mm, centres_mm.mean(0))
    return float(np.linalg.norm(estimated_mm - press.true_mm)), bool(missed[0])


def run(study: Study, options: Options) -> list[Section]:
    results = _Results()
    for fold in range(options.folds):
        split = {"data.fold": fold, "data.folds": options.folds} if options.folds > 1 else {}
        model, data = study.train(options.config, unless_given(study, _DATA) | split)
        results.add(model, data, fold, options)
    errors_mm = {stage: np.array(rows)[:, 0] for stage, rows in results.by_stage.items()}
    true_mm, folds = np.array(results.true_mm), np.array(results.folds)
    fold_rows = [{"fold": f, **_medians(errors_mm, folds == f)} for f in range(options.folds)]
    return [
        _overall(results, errors_mm, model, context(model, data)),
        Section("Folds", "Median errors in mm.", table=fold_rows),
        _regions(errors_mm, true_mm, model, options),
        _windows(results),
        *model.learning_sections(),
        Section(
            "Effects",
            "The errors are medians of all presses. The test gives each block of the skin one "
            "vote, so it can find a gain in most places where those medians show none.",
            table=_effects(errors_mm, true_mm),
        ),
    ]


def _medians(errors_mm: dict[str, np.ndarray], chosen: np.ndarray) -> dict[str, float]:
    return {stage: float(np.median(each[chosen])) for stage, each in errors_mm.items()}


def _columns(outcomes: list[tuple[float, bool]]) -> dict[str, float]:
    errors_mm, missed = np.array(outcomes).T
    low, median, high = np.quantile(errors_mm, [0.25, 0.5, 0.75]).tolist()
    return {"median_mm": median, "q1_mm": low, "q3_mm": high, "missed_fraction": missed.mean()}


def _overall(
    results: _Results, errors_mm: dict[str, np.ndarray], model: CuneateNucleus, remark: str
) -> Section:
    rows = [
        {"localiser": stage, **_columns(each), "paper_median_mm": PAPER_MEDIANS_MM.get(stage)}
        for stage, each in results.by_stage.items()
    ]
    figure, (distribution, *maps) = new_figure(1, 3, 3.8)
    for stage, each in errors_mm.items():
        distribution.ecdf(each, label=stage, color=_COLOURS[stage])
    distribution.set(xlabel="error (mm)", ylabel="fraction of presses", xlim=(0, None))
    distribution.legend(frameon=False, fontsize="small", loc="lower right")
    for axes, stage in zip(maps, (SEED, LEARNED), strict=True):
        skin_figures.draw_error_map(axes, np.array(results.true_mm), errors_mm[stage])
        skin_figures.draw_skin(axes, stage.capitalize(), model.sensors_mm.numpy())
    maps[1].collections[0].set_clim(maps[0].collections[0].get_clim())
    text = (
        f"{len(results.true_mm)} test presses. The second row tells the two rules' shares apart. "
        f"A press that draws no spike is scored at the map's centre. {remark}"
    )
    return Section("Before and after learning", text, figure, rows)


def _regions(
    errors_mm: dict[str, np.ndarray], true_mm: np.ndarray, model: CuneateNucleus, options: Options
) -> Section:
    distance_mm = np.linalg.norm(true_mm - model.centres_mm.numpy().mean(0), axis=1)
    rows = [
        {"radius_mm": radius_mm, "presses": int(inside.sum()), **_medians(errors_mm, inside)}
        for radius_mm in options.regions_mm
        if (inside := distance_mm <= radius_mm).any()
    ]
    figure, (axes,) = new_figure(1, 1, 3.2)
    column = _column_of(rows)
    for stage in errors_mm:
        axes.plot(column("radius_mm"), column(stage), "o-", color=_COLOURS[stage], label=stage)
    axes.set(xlabel="radius (mm)", ylabel="median error (mm)", ylim=(0, None))
    axes.legend(frameon=False, fontsize="small", ncols=4, loc="lower center")
    text = "Median errors in mm, of the presses within a circle around the map's centre."
    return Section("Error by region", text, figure, rows)


def _windows(results: _Results) -> Section:
    rows = [{"window_ms": ms, **_columns(each)} for ms, each in sorted(results.by_window.items())]
    figure, (errors, misses) = new_figure(1, 2, 3.2, sharex=True)
    column = _column_of(rows)
    errors.plot(column("window_ms"), column("median_mm"), "o-", color=OURS)
    errors.fill_between(*map(column, ("window_ms", "q1_mm", "q3_mm")), color=OURS, alpha=0.2)
    errors.set(xscale="log", xlabel="window (ms)", ylabel="error (mm)", ylim=(0, None))
    misses.plot(column("window_ms"), column("missed_fraction"), "o-", color=ACCENT)
    misses.set(xlabel="window (ms)", ylabel="fraction without a spike", ylim=(0, 1))
    text = (
        "Median and quartiles. Windows begin when the force reaches half its peak. The paper "
        "finds 14.36 mm at 10 ms and 14.05 mm at 2 s, on a skin that is already lightly pressed."
    )
    return Section("Error against window length", text, figure, rows)


def _column_of(rows: list[dict[str, Any]]) -> Callable[[str], list[Any]]:
    return lambda name: [row[name] for row in rows]


def _effects(errors_mm: dict[str, np.ndarray], true_mm: np.ndarray) -> list[dict[str, str]]:
    claims = {
        SEED: "learning lowers the error",
        CENTROID: "the learned map beats the sensors' centroid",
        CONTROL: "(not tested there) learning does more than remove the inhibition",
    }
    rows = []
    for stage in (stage for stage in claims if stage in errors_mm):
        test = blocked_wilcoxon(errors_mm[LEARNED], errors_mm[stage], spatial_blocks(true_mm))
        medians = " against ".join(f"{np.median(errors_mm[s]):.2f}" for s in (LEARNED, stage))
        evidence = f"{medians} mm; p = {test.p_value:.2g} over {test.blocks} blocks"
        rows.append(verdict(claims[stage], test.p_value < 0.05, evidence))
    return rows
