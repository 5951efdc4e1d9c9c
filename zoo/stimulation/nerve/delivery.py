"""A train of pulses at one active site, and the fibres that each pulse recruits."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator

from _somatozoo.errors import InputError, suggestion
from zoo.evaluation.figures import ACCENT, INK, OURS, new_figure
from zoo.evaluation.report import Section
from zoo.stimulation import RESEARCH_ONLY, Pulse, PulseRow
from zoo.stimulation.nerve.anatomy import Nerve, diameter_mm
from zoo.stimulation.nerve.conductor import solve
from zoo.stimulation.nerve.figures import FIELD_LABEL, draw_field
from zoo.stimulation.nerve.placement import Placement
from zoo.stimulation.nerve.recruitment import HybridModel


class Delivery(HybridModel):
    electrode: Literal["time", "needle"] = "time"
    face: Literal["left", "right"] = "left"  # of a TIME
    placement: Placement = "within"
    # The target, by name. By default it is the median of the largest third.
    fascicle: Annotated[str, BeforeValidator(str)] | None = None


def pulses_section(rows: Sequence[PulseRow], pulse: Pulse, origin: str) -> Section:
    figure, (train, shape) = new_figure(1, 2, 2.4, width_ratios=[4, 1], sharey=True)
    onsets_s = [row.onset_s for row in rows if row.trial == rows[0].trial]
    train.vlines(onsets_s, -pulse.amplitude_ua, pulse.amplitude_ua, color=OURS, linewidth=0.7)
    train.set(xlabel=f"time in trial {rows[0].trial} (s)", ylabel="current (µA)")
    margin_us = pulse.width_us / 2
    edges_us = np.cumsum([0, margin_us, pulse.width_us, pulse.gap_us, pulse.width_us, margin_us])
    currents_ua = pulse.amplitude_ua * np.array([0, -1, 0, 1, 0])
    shape.stairs(currents_ua, edges_us - margin_us, baseline=None, color=OURS, linewidth=1.5)
    shape.set(xlabel="time in a pulse (µs)")
    row = {"pulses": len(rows), **pulse.model_dump(exclude={"max_charge_nc"})}
    text = f"A pulse for each spike. The spikes are {origin}."
    return Section("Pulse train", text, figure, [row | {"charge_nc": pulse.charge_nc}])


def deliver(nerve: Nerve, delivery: Delivery, pulse: Pulse, seed: int) -> Section:
    """To fibres that are spread over the whole target fascicle."""
    target = delivery.fascicle or nerve.representatives()["large"]
    if target not in nerve.fascicles:
        raise InputError(f"there is no fascicle '{target}'. {suggestion(target, nerve.fascicles)}")
    bodies = delivery.electrodes(nerve, target, delivery.placement)
    [population] = delivery.populations_in(nerve, target, 1, [*bodies.values()], seed)
    body = bodies[delivery.electrode]
    site = delivery.face if delivery.electrode == "time" else "tip"
    potential = solve(nerve, body, delivery.conductor)[site]
    [recruited] = delivery.recruited(population, [potential], pulse)

    figure, (whole, near) = new_figure(1, 2, 3.6, width_ratios=[1.8, 1])
    for axes in (whole, near):
        scale = draw_field(axes, nerve, body, potential)
        axes.set(xlabel="x (mm)", ylabel="y (mm)")
    for own, colour in ((recruited, ACCENT), (~recruited, "white")):
        x_mm, y_mm = population.positions_mm[own].T
        areas = population.diameters_um[own] ** 2 / 4
        near.scatter(x_mm, y_mm, areas, colour, edgecolors=INK, linewidths=0.4)
    left, bottom, right, top = nerve.fascicles[target].buffer(0.12).bounds
    near.set(xlim=(left, right), ylim=(bottom, top))
    near.set_title(f"{recruited.sum()} fibres recruited (orange)", fontsize="medium")
    figure.colorbar(scale, ax=near, label=FIELD_LABEL, shrink=0.8)
    row = {
        "electrode": delivery.electrode,
        "site": site,
        "x_mm": body.site_mm[0],
        "y_mm": body.site_mm[1],
        "fascicle": target,
        "fascicle_diameter_mm": diameter_mm(nerve.fascicles[target]),
        "fibres": len(recruited),
        "recruited_fraction": float(recruited.mean()),
    }
    text = (
        f"Simulated. Each pulse recruits {recruited.sum()} of {len(recruited)} fibres in the "
        f"target fascicle, if it meets them at rest. {RESEARCH_ONLY}"
    )
    return Section("Recruitment", text, figure, [row])
