"""Oddo et al. 2016, Figs 9 and 10: gratings as bursts, and who can tell them apart."""

from typing import Any

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings
from zoo.evaluation.figures import ACCENT, INK, MUTED, OURS, new_figure
from zoo.evaluation.gratings import Responses, first_minus_second
from zoo.evaluation.psychophysics import (
    COARSER,
    FINER,
    SAME,
    Observer,
    best_accuracy,
    clopper_pearson,
    fit_logistic,
    r_squared,
)
from zoo.evaluation.report import Section
from zoo.evaluation.texture_figures import draw_confusion, draw_fractions
from zoo.families import TextureAfferent
from zoo.studies._study import Study

FAMILY = "texture"

# The paper's own results, with people and a real fingertip.
PAPER_SCORES = {"amputee": (77, 80), "four intact subjects": (107, 138)}
PAPER_R_SQUARED = {"timing": 0.997, "rate": 0.066}
PAPER_SPIKES_PER_RIDGE = {0.5: "1", 1.0: "2 or 3", 1.5: "2 or 3", 2.0: "a burst", 3.0: "a burst"}

_COLOURS = {"timing": OURS, "rate": ACCENT}
_RASTER_ROWS = 8


class Options(Settings):
    observer: Observer = Observer()
    sessions: PositiveInt = 25  # of 16 trials; the amputee did 5
    speeds_mm_s: tuple[PositiveFloat, ...] = Field((2.5, 5.0, 10.0, 20.0, 40.0), min_length=1)
    sessions_per_speed: PositiveInt = 5
    weber_fractions: tuple[PositiveFloat, ...] = (0.05, 0.1, 0.15, 0.2, 0.3)


def run(study: Study, options: Options) -> list[Section]:
    for key, value in study.overrides.items():
        if not (key == "seed" or key.startswith("data.simulator.") or value == "gratings_sim"):
            raise InputError(
                f"--{key} does not apply: this study runs the paper's afferent on the simulator"
            )
    afferent, seed = TextureAfferent(), study.overrides.get("seed", 0)

    def simulate(sessions: int, **changes: Any) -> Any:
        settings = {"seed": seed, "sessions": sessions}
        settings = {f"data.simulator.{key}": value for key, value in settings.items()}
        settings |= {key: value for key, value in study.overrides.items() if key in settings}
        changes["protocol"] = "pairs"
        return study.data(settings | {f"data.simulator.{key}": v for key, v in changes.items()})

    def respond(data: Any) -> Responses:
        return afferent.respond(data.loader(range(len(data))))

    data = simulate(options.sessions)
    responses = respond(data)
    by_speed = {
        speed: respond(simulate(options.sessions_per_speed, speed_mm_s=speed))
        for speed in sorted(options.speeds_mm_s)
    }
    return [
        rasters(responses, data),
        codes(responses),
        psychophysics(responses, options.observer, seed),
        sensory_noise(responses, options, seed),
        speeds(by_speed, options.observer, seed),
    ]


def cues(responses: Responses) -> dict[str, np.ndarray]:
    return {"timing": responses.inter_burst_interval_s, "rate": responses.rate_hz}


def scores(responses: Responses, observer: Observer, seed: int) -> dict[str, float]:
    return {
        f"{name}_observer": float(np.mean(observer.answers(cue, seed) == responses.truth))
        for name, cue in cues(responses).items()
    }


def rasters(responses: Responses, data: Any) -> Section:
    speed_mm_s, slides_s = data[0]["speed_mm_s"], data[0]["slides_s"]
    periods_mm = np.unique(responses.periods_mm)[::-1]
    figure, rows = new_figure(len(periods_mm), 1, 0.6 + 0.95 * len(periods_mm), sharex=True)
    table = []
    for axes, period_mm in zip(rows, periods_mm.tolist(), strict=True):
        own = responses.periods_mm == period_mm
        trains = []
        for trial, half in np.argwhere(own)[:_RASTER_ROWS]:
            trains.append(responses.times_s[trial] - slides_s[half, 0])
        axes.eventplot(trains, color=INK, linewidths=0.8, linelengths=0.8)
        axes.set(ylabel=f"{period_mm:g} mm", yticks=[], xlim=(0, np.ptp(slides_s[0])))
        rate_hz = float(responses.rate_hz[own].mean())
        table.append(
            {
                "period_mm": period_mm,
                "spikes_per_ridge": rate_hz * period_mm / speed_mm_s,
                "paper": PAPER_SPIKES_PER_RIDGE.get(period_mm),
                "inter_burst_interval_ms": 1000 * _median(responses.inter_burst_interval_s[own]),
                "period_over_speed_ms": 1000 * period_mm / speed_mm_s,
                "rate_hz": rate_hz,
            }
        )
    rows[-1].set_xlabel("time since the slide began (s)")
    text = (
        f"A simulated fingertip at {speed_mm_s:g} mm/s, a row for each slide (compare the paper's "
        "Fig. 10). The simulator's two constants were set to give the paper's spikes per ridge."
    )
    return Section("Spikes per ridge", text, figure, table)


def codes(responses: Responses) -> Section:
    steps_mm = first_minus_second(responses.periods_mm)
    figure, panels = new_figure(1, 2, 3.6)
    labels = {
        "timing": "difference in inter-burst interval (s)",
        "rate": "difference in mean rate (Hz)",
    }
    table = []
    for axes, (name, cue) in zip(panels, cues(responses).items(), strict=True):
        explained = r_squared(steps_mm, first_minus_second(cue))
        axes.plot(
            steps_mm, first_minus_second(cue), "o", color=_COLOURS[name], alpha=0.3, markersize=4
        )
        axes.set(
            xlabel="difference in period (mm)",
            ylabel=labels[name],
            title=f"R² = {explained:.4f} (paper: {PAPER_R_SQUARED[name]})",
        )
        table.append(
            {"code": name, "r_squared": f"{explained:.4f}", "paper": PAPER_R_SQUARED[name]}
        )
    text = "First half minus second, a dot for each simulated trial (the paper's Fig. 9d and e)."
    return Section("Timing and rate", text, figure, table)


def psychophysics(responses: Responses, observer: Observer, seed: int) -> Section:
    truth, gaps_mm = responses.truth, np.abs(first_minus_second(responses.periods_mm))
    figure, (*matrices, correct, different) = new_figure(2, 2, 7.2)
    order, words = (COARSER, SAME, FINER), ("coarser", "same", "finer")
    table = []
    for axes, shift, (name, cue) in zip(
        matrices, (-0.03, 0.03), cues(responses).items(), strict=True
    ):
        answers = observer.answers(cue, seed)
        counts = np.array([[np.sum((truth == t) & (answers == a)) for a in order] for t in order])
        draw_confusion(axes, counts, words, words)
        axes.set_title(f"{name} observer")
        draw_fractions(correct, gaps_mm, answers == truth, name, _COLOURS[name], shift)
        fit = fit_logistic(gaps_mm, answers != SAME)
        draw_fractions(
            different,
            gaps_mm,
            answers != SAME,
            f"{name}, R² = {fit.r_squared:.3f}",
            _COLOURS[name],
            shift,
        )
        curve_mm = np.linspace(0, gaps_mm.max(), 100)
        different.plot(curve_mm, fit(curve_mm), "--", color=_COLOURS[name])
        best = best_accuracy(observer.evidence(cue, seed), truth)
        row = _score_row(f"{name} observer (simulated)", int(np.sum(answers == truth)), len(truth))
        table.append(row | {"at_best_criterion": best})
    for style, (name, (right, trials)) in zip(("-", "-."), PAPER_SCORES.items(), strict=True):
        correct.axhline(
            right / trials, color=MUTED, linestyle=style, label=f"paper: {name}, overall"
        )
        table.append(_score_row(f"{name} (paper)", right, trials))
    correct.axhline(1 / 3, color=MUTED, linestyle=":", label="chance")
    correct.set(xlabel="difference in period (mm)", ylabel="fraction correct")
    different.set(xlabel="difference in period (mm)", ylabel="fraction felt as different")
    for axes in (correct, different):
        axes.legend(
            frameon=False, fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.2)
        )
    text = (
        f"Is the first half coarser, finer or the same? Each observer perceives its cue with a "
        f"Weber fraction of {observer.weber_fraction:g}, and says 'same' below a log ratio of "
        f"{observer.criterion:.3f}. Bars are 95 % Clopper-Pearson intervals, and dashed "
        "curves logistic fits (the paper's Fig. 9a to c; its fit to the amputee has R² = 1)."
    )
    return Section("Three-alternative task", text, figure, table)


def _score_row(who: str, right: int, trials: int) -> dict[str, Any]:
    low, high = clopper_pearson(right, trials)
    return {
        "who": who,
        "right": right,
        "trials": trials,
        "accuracy": right / trials,
        "low": low,
        "high": high,
    }


def sensory_noise(responses: Responses, options: Options, seed: int) -> Section:
    table = [
        {"weber_fraction": weber}
        | scores(responses, options.observer.model_copy(update={"weber_fraction": weber}), seed)
        for weber in options.weber_fractions
    ]
    return Section(
        "Sensory noise", "The noise is an assumption. This is what depends on it.", table=table
    )


def speeds(by_speed: dict[float, Responses], observer: Observer, seed: int) -> Section:
    figure, (intervals, accuracy) = new_figure(1, 2, 3.8)
    table = []
    slowest = by_speed[min(by_speed)]
    for (speed, responses), slower in zip(
        by_speed.items(), [None, *by_speed.values()], strict=False
    ):
        timing = responses.inter_burst_interval_s
        periods_mm = np.unique(responses.periods_mm)
        medians_s = [_median(timing[responses.periods_mm == each]) for each in periods_mm]
        intervals.loglog(periods_mm / speed, medians_s, "o", label=f"{speed:g} mm/s")
        explained = r_squared(first_minus_second(responses.periods_mm), first_minus_second(timing))
        row = {"speed_mm_s": speed, "interval_r_squared": f"{explained:.4f}"} | scores(
            responses, observer, seed
        )
        if slower is not None:  # every speed has the same order of surfaces
            mixed = np.stack([slower.inter_burst_interval_s[:, 0], timing[:, 1]], 1)
            row["timing_if_first_half_slower"] = float(
                np.mean(observer.answers(mixed, seed) == slowest.truth)
            )
        table.append(row)
    intervals.axline((0.1, 0.1), (1, 1), color=MUTED, linewidth=0.8)
    intervals.set(xlabel="period / speed (s)", ylabel="inter-burst interval (s)")
    for name, colour in _COLOURS.items():
        accuracy.plot(
            list(by_speed),
            [row[f"{name}_observer"] for row in table],
            "o-",
            color=colour,
            label=name,
        )
    accuracy.axhline(1 / 3, color=MUTED, linestyle=":", label="chance")
    accuracy.set(xlabel="speed (mm/s)", ylabel="fraction correct", xscale="log", ylim=(0, 1.04))
    accuracy.set_xticks(list(by_speed), [f"{speed:g}" for speed in by_speed])
    accuracy.minorticks_off()
    for axes in (intervals, accuracy):
        axes.legend(frameon=False, fontsize="small")
    text = (
        "The paper used 10 mm/s only. The interval is period over speed for as long as the neuron "
        "fires at each ridge. In the last column the first half slides at the speed of the row "
        "above, which timing alone cannot tell from a coarser surface."
    )
    return Section("Speed", text, figure, table)


def _median(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan
