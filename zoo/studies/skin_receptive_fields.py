"""The sensors' receptive fields, from the data alone (Ortone et al. 2026, fig. 1c, d)."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares

from _somatozoo.settings import Settings
from zoo.encoders import LogEncoder, LogEncoding
from zoo.evaluation import skin_figures
from zoo.evaluation.figures import ACCENT, OURS, new_figure
from zoo.evaluation.report import Section
from zoo.evaluation.skin_baselines import press_means, sensor_positions_mm
from zoo.learning.press_survey import survey_presses
from zoo.studies._skin import data_sentence, verdict
from zoo.studies._study import Study

FAMILY = "skin"

PAPER = {
    "positive": {"paper_radius_mm": 6.1, "paper_variation": 1.1, "paper_quantile_99_nm": 0.384},
    "negative": {"paper_radius_mm": 25.6, "paper_variation": 5.4, "paper_quantile_99_nm": 0.146},
}
_RINGS = 30


class Options(Settings):
    pass


class Field(NamedTuple):
    """Mean response against distance, and its fit by peak · exp(−d / radius)."""

    distance_mm: np.ndarray
    mean: np.ndarray
    peak: float
    radius_mm: float
    variation: float  # s.d. / mean at one distance, averaged: 0 for a perfectly round field


def run(study: Study, options: Options) -> list[Section]:
    data = study.data()
    batches = data.loader(range(len(data)))
    calibration, presses = survey_presses(batches), press_means(batches)
    encoder = LogEncoder(LogEncoding(), presses.signals.shape[1])
    encoder.fit([calibration.pressed], calibration.baseline)
    rest = calibration.baseline.numpy()
    offsets_mm = presses.positions_mm[:, None] - sensor_positions_mm(data, rest)
    departures = presses.signals - rest
    parts = {"positive": departures.clip(min=0), "negative": (-departures).clip(min=0)}
    fields = {
        name: fit_field(np.linalg.norm(offsets_mm, axis=2), part) for name, part in parts.items()
    }
    rows = [
        {
            "part": name,
            "radius_mm": field.radius_mm,
            "variation": field.variation,
            "quantile_99": scale,
        }
        | PAPER[name]
        for (name, field), scale in zip(
            fields.items(), encoder.scale[[0, -1]].tolist(), strict=True
        )
    ]
    positive, negative = fields.values()
    effects = [
        verdict(
            "negative fields are broader",
            negative.radius_mm > positive.radius_mm,
            f"{negative.radius_mm:.3g} against {positive.radius_mm:.3g} mm",
        ),
        verdict(
            "negative fields are less regular",
            negative.variation > positive.variation,
            f"{negative.variation:.2g} against {positive.variation:.2g}",
        ),
    ]
    text = f"quantile_99 is the encoder's scale, in the signals' unit. {data_sentence(data)}"
    return [
        Section("Receptive fields", text, _figure(offsets_mm, parts, fields), rows),
        Section("Effects", table=effects),
    ]


def fit_field(distances_mm: np.ndarray, responses: np.ndarray) -> Field:
    edges_mm = np.linspace(0, np.quantile(distances_mm, 0.7), _RINGS + 1)
    ring = np.digitize(distances_mm, edges_mm) - 1
    rings = [ring == index for index in range(_RINGS) if (ring == index).any()]
    distance_mm = np.array([distances_mm[each].mean() for each in rings])
    mean = np.array([responses[each].mean() for each in rings])
    if not mean.any():
        return Field(distance_mm, mean, 0.0, np.nan, np.nan)

    def residuals(logs: np.ndarray) -> np.ndarray:
        return np.exp(logs[0] - distance_mm / np.exp(logs[1])) - mean / mean.max()

    peak, radius_mm = np.exp(least_squares(residuals, [0, np.log(edges_mm[-1] / 5)]).x)
    variation = np.mean(
        [responses[each].std() / m for each, m in zip(rings, mean, strict=True) if m]
    )
    return Field(distance_mm, mean, peak * mean.max(), float(radius_mm), float(variation))


def _figure(
    offsets_mm: np.ndarray, parts: dict[str, np.ndarray], fields: dict[str, Field]
) -> Figure:
    figure, (*maps, radial) = new_figure(1, 3, 3.4)
    for axes, (name, field), colour in zip(maps, fields.items(), (OURS, ACCENT), strict=True):
        reach_mm = 0.6 * field.distance_mm.max()
        near = np.abs(offsets_mm).max(2) <= reach_mm
        image = axes.hexbin(*offsets_mm[near].T, parts[name][near], gridsize=25, cmap="magma_r")
        skin_figures.add_colour_bar(axes, image, "")
        skin_figures.draw_skin(axes, f"Mean {name} part\naround a sensor")
        radial.plot(field.distance_mm, field.mean, "o", color=colour, markersize=3, label=name)
        radial.plot(
            field.distance_mm,
            field.peak * np.exp(-field.distance_mm / field.radius_mm),
            color=colour,
        )
    radial.set(
        title="Radial profiles and their fits",
        xlabel="from the sensor (mm)",
        ylabel="mean response",
    )
    radial.legend(frameon=False, fontsize="small")
    return figure
