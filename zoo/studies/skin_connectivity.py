"""The map's response to each afferent, and its radial profile (Ortone et al. 2026, fig. 4b, c)."""

from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from pydantic import Field, PositiveFloat

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings
from zoo.encoders import LogEncoder
from zoo.evaluation import skin_figures
from zoo.evaluation.figures import OURS, new_figure, plain
from zoo.evaluation.report import Section
from zoo.evaluation.skin_baselines import sensor_positions_mm
from zoo.families import SkinLocaliser
from zoo.network import noise_keys
from zoo.presets.base import INPUT
from zoo.readouts.skin_map import OUTPUT
from zoo.studies._skin import data_sentence, model_and_data, verdict
from zoo.studies._study import Study

FAMILY = "skin"

_RINGS = 16


class Options(Settings):
    # Configs to train, or trained models.
    models: tuple[str, ...] = Field(("skin/sf_dir", "skin/sc_bio"), min_length=1)
    duration_s: PositiveFloat = 10.0


class Profile(NamedTuple):
    radius_mm: np.ndarray
    quartiles_pa: np.ndarray  # [3, ring]


def run(study: Study, options: Options) -> list[Section]:
    sections, rows, effects = [], [], []
    for name in options.models:
        model, data = model_and_data(study, name)
        if not isinstance(model.encoder, LogEncoder):
            raise InputError(
                f"{name}: its afferents mix channels, so they have no place on the skin"
            )
        sensors_mm, map_mm = (
            sensor_positions_mm(data, model.encoder.baseline.numpy()),
            model.map.positions_mm.numpy(),
        )
        # The positive parts come first; they are the paper's SA1-like afferents.
        responses_pa = afferent_responses_pa(model, options.duration_s)
        distances_mm = np.linalg.norm(sensors_mm[:, None] - map_mm, axis=2)
        profile = _profile(distances_mm, responses_pa[: model.channels])
        median_pa = profile.quartiles_pa[1]
        trough = int(median_pa.argmin())
        row = {
            "model": name,
            "centre_pa": median_pa[0],
            "trough_pa": median_pa[trough],
            "trough_at_mm": profile.radius_mm[trough],
            "far_pa": median_pa[-len(median_pa) // 4 :].mean(),
        }
        rows.append(row)
        effects += _effects(name, row, has_interneurons=len(model.network.graph.populations) > 2)
        table = [
            {"afferent": afferent, "most_excited_pa": each.max(), "most_inhibited_pa": each.min()}
            | dict(zip(("peak_x_mm", "peak_y_mm"), map_mm[each.argmax()].tolist(), strict=True))
            for afferent, each in enumerate(responses_pa)
        ]
        figure = _figure(name, map_mm, sensors_mm, responses_pa, profile)
        sections.append(Section(f"Responses of {name}", figure=figure, table=table))
    text = (
        "One afferent at a time gets the encoder's full-scale current. The response is the change "
        f"in each map neuron's mean synaptic current. {data_sentence(data)}"
    )
    return [
        Section("Radial profiles", text, table=rows),
        Section("Effects", table=effects),
        *sections,
    ]


@torch.no_grad()
def afferent_responses_pa(model: SkinLocaliser, duration_s: float) -> np.ndarray:
    """[afferent, map neuron]. Current shows inhibition, which the rate of a silent map cannot."""
    network, encoder = model.network, model.encoder
    assert isinstance(encoder, LogEncoder)
    stimuli = torch.cat([torch.zeros(1, encoder.afferents), torch.eye(encoder.afferents)])
    counts = network(
        {INPUT: (encoder.settings.rest_pa + encoder.settings.range_pa * stimuli)[:, None]},
        sample_of_step=model.hold(1 / duration_s).sample_of_step(1),
        noise_keys=noise_keys(0, [0] * len(stimuli)),  # the same noise, so that it cancels
    ).counts
    neuron: Any = network.graph.populations[OUTPUT].neuron
    weights_pa = network.effective_weights_pa()
    current_pa = torch.zeros(len(stimuli), network.layout.sizes[OUTPUT])
    for projection in network.layout.incoming[OUTPUT]:
        w = weights_pa[projection.name]
        charge = w * torch.where(w > 0, neuron.tau_ex_ms, neuron.tau_in_ms)
        current_pa += counts[projection.source][:, 0] @ charge / (1000 * duration_s)
    return (current_pa[1:] - current_pa[0]).double().numpy()


def _profile(distances_mm: np.ndarray, responses_pa: np.ndarray) -> Profile:
    edges_mm = np.linspace(0, np.quantile(distances_mm, 0.8), _RINGS + 1)
    ring = np.digitize(distances_mm, edges_mm) - 1
    filled = [index for index in range(_RINGS) if (ring == index).any()]
    quartiles = [np.quantile(responses_pa[ring == index], [0.25, 0.5, 0.75]) for index in filled]
    return Profile((edges_mm[:-1] + edges_mm[1] / 2)[filled], np.array(quartiles).T)


def _effects(name: str, row: dict[str, Any], has_interneurons: bool) -> list[dict[str, str]]:
    centre, trough, far = row["centre_pa"], row["trough_pa"], row["far_pa"]
    recovers = trough < 0 and far > trough / 2
    evidence = f"{trough:.2g} pA at {row['trough_at_mm']:.0f} mm, {far:.2g} pA far away"
    if has_interneurons:
        surround = verdict(f"{name}: inhibition is diffuse", trough < 0 and not recovers, evidence)
    else:
        surround = verdict(
            f"{name}: inhibition is a ring (Mexican hat)", centre > 0 and recovers, evidence
        )
    return [verdict(f"{name}: an excitatory centre", centre > 0, f"{centre:.2g} pA"), surround]


def _figure(
    name: str,
    map_mm: np.ndarray,
    sensors_mm: np.ndarray,
    responses_pa: np.ndarray,
    profile: Profile,
) -> Figure:
    figure, (*maps, radial) = new_figure(1, 4, 3.0)
    shown = np.linspace(0, len(sensors_mm) - 1, 5).astype(int)[1:4]
    most_pa = np.quantile(np.abs(responses_pa[shown]), 0.99)
    for axes, afferent in zip(maps, shown, strict=True):
        label = "pA" if axes is maps[-1] else ""
        skin_figures.draw_map_activity(
            axes, map_mm, responses_pa[afferent], label, cmap="RdBu_r", vmin=-most_pa, vmax=most_pa
        )
        axes.plot(*sensors_mm[afferent], "kx")
        skin_figures.draw_skin(axes, f"Afferent {afferent}")
    low, median, high = profile.quartiles_pa
    radial.fill_between(profile.radius_mm, low, high, color=OURS, alpha=0.2, linewidth=0)
    radial.plot(profile.radius_mm, median, color=OURS)
    radial.axhline(0, color="black", linewidth=0.6)
    radial.set(title="Median and quartiles", xlabel="from the sensor (mm)", ylabel="response (pA)")
    figure.suptitle(plain(name))
    return figure
