"""The afferent of Oddo et al. 2016 on real slides: a ridged board's period from spikes.

A taxel has no opposing channel, so its mean over the slide stands in. The period is the known speed
times the median inter-burst interval.
"""

import numpy as np
from pydantic import PositiveFloat

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings
from zoo.evaluation.bursts import firing
from zoo.evaluation.figures import INK, new_figure
from zoo.evaluation.report import Section, data_credit
from zoo.families import TextureAfferent
from zoo.studies._study import Study

FAMILY = "texture"


class Options(Settings):
    label: str = "Board10mm"
    period_mm: PositiveFloat = 20.0  # the truth, for scoring only
    tolerance: PositiveFloat = 0.1
    current_pa: PositiveFloat = 15.0  # for one standard deviation; a simulated ridge gives 15


def run(study: Study, options: Options) -> list[Section]:
    path = study.overrides.get("data.path", "fabricslide")
    data = study.data({"data.path": path, "data.surfaces": "board"})
    slides = [data[trial] for trial in np.flatnonzero(data.labels == options.label)]
    if not slides or "speed_mm_s" not in slides[0]:
        raise InputError(
            f"{path}: there are no slides of '{options.label}' whose names give a speed"
        )
    afferent = TextureAfferent()
    table, examples = [], {}
    for slide in slides:
        speed_mm_s, duration_s = abs(slide["speed_mm_s"]), slide["length"] / slide["rate_hz"]
        trains = taxel_spikes(afferent, slide["signals"], slide["rate_hz"], options.current_pa)
        intervals_s = np.array(
            [firing(each, 0, duration_s).inter_burst_interval_s for each in trains]
        )
        known = intervals_s[np.isfinite(intervals_s)]
        period_mm = float(np.median(known) * speed_mm_s) if len(known) else np.nan
        table.append(
            {
                "trial": int(slide["trial"]),
                "speed_mm_s": float(speed_mm_s),
                "period_mm": period_mm,
                "within_tolerance": abs(period_mm / options.period_mm - 1) <= options.tolerance,
            }
        )
        examples[speed_mm_s] = trains

    figure, rows = new_figure(len(examples), 1, 0.6 + 1.4 * len(examples), sharex=True)
    for axes, (speed_mm_s, trains) in zip(rows, sorted(examples.items()), strict=True):
        axes.eventplot([each * speed_mm_s for each in trains], color=INK, linewidths=0.4)
        axes.set(ylabel=f"taxel, {speed_mm_s:g} mm/s")
    rows[-1].set_xlabel("distance slid (mm)")
    text = (
        f"Recorded slides, an afferent for each taxel. The period is the speed times the median "
        f"inter-burst interval. It is within {options.tolerance:.0%} of {options.period_mm:g} mm "
        f"in {sum(row['within_tolerance'] for row in table)} of {len(table)} trials."
    ) + data_credit(data.describe())
    return [Section("Period from spikes", text, figure, table)]


def taxel_spikes(
    afferent: TextureAfferent, signals: np.ndarray, rate_hz: float, current_pa: float
) -> list[np.ndarray]:
    """Each live taxel's spike times. A taxel has no opposing channel, so its own mean stands in."""
    volts = current_pa / afferent.settings.gain
    pairs = [
        np.stack([taxel, np.full_like(taxel, taxel.mean())], 1) * volts / taxel.std()
        for taxel in signals.T.astype(float)
        if np.ptp(taxel)
    ]
    return [afferent.spike_times_s(pair, rate_hz) for pair in pairs]
