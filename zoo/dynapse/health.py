"""Signs that a deployment has gone wrong, each as a sentence that names the cause."""

from collections.abc import Mapping

import numpy as np

from _somatozoo.errors import InputError
from zoo.dynapse.biases import PUBLIC_RANGE_PA
from zoo.dynapse.chip import Chip, Events
from zoo.dynapse.circuit import CHORD_HZ
from zoo.dynapse.design import Design
from zoo.dynapse.hardware import MOST_CORE_SPIKES_PER_S, NEURONS_PER_CORE, describe_core
from zoo.dynapse.matching import Measured
from zoo.dynapse.netlist import Netlist
from zoo.dynapse.relays import RELAYS
from zoo.learning.chip_lessons import Lesson

_RELAYED_SPIKES, _RELAY_INTERVAL_US = 10, 10_000


def probed_faults(design: Design, measured: Mapping[str, Measured]) -> list[str]:
    """Return a warning for each core that the probes found silent or saturated.

    Raises InputError if no neuron of a population ever fired, since fine-tuning needs spikes.
    """
    advice = "Calibrate it again" if design.circuit.calibrated else "It needs a calibration"
    warnings = []
    for name, layer in design.layers.items():
        cores, own = layer.pool // NEURONS_PER_CORE, measured[name]
        if not own.highest_hz.any():
            places = ", ".join(map(describe_core, np.unique(cores)))
            raise InputError(
                f"the chip is silent: population '{name}', on {places}, never fired under the "
                f"strongest probe, so there is nothing to fine-tune. {advice}"
            )
        for core in np.unique(cores):
            resting_hz, highest_hz = (
                np.median(x[cores == core]) for x in (own.resting_hz, own.highest_hz)
            )
            place, meant_hz = (
                f"{describe_core(core)} ('{name}')",
                max(-design.thresholds_hz[core], 0),
            )
            if highest_hz < CHORD_HZ[0]:
                warnings.append(
                    f"{place} is nearly silent: the strongest probe drew {highest_hz:.2g} Hz from "
                    f"it, and should draw over {CHORD_HZ[1]:g}. {advice}"
                )
            elif resting_hz > 2 * meant_hz + 2 * CHORD_HZ[0]:
                warnings.append(
                    f"{place} is saturated: it fires at {resting_hz:.3g} Hz without any input, "
                    f"where it should at about {meant_hz:.2g}. {advice}"
                )
            elif np.median(own.strengths[cores == core].max(1)) > 5:
                warnings.append(
                    f"{place} is saturated: a synapse type is over 5 times too strong. {advice}"
                )
    return warnings


def running_faults(design: Design, on_chip: Lesson, in_model: Lesson, slowdown: float) -> list[str]:
    """Return a warning for each core that is silent or saturated on excerpts of real trials."""
    warnings, active = [], on_chip.busy
    for name, layer in design.layers.items():
        chip_hz, model_hz = (
            x.counts[name][active].mean(0) / x.window_s / slowdown for x in (on_chip, in_model)
        )
        for core in np.unique(layer.cores):
            own, place = layer.cores == core, f"{describe_core(core)} ('{name}')"
            rates = f"{chip_hz[own].mean():.3g} Hz, and the model's at {model_hz[own].mean():.3g}"
            if chip_hz[own].sum() < 0.05 * model_hz[own].sum():
                warnings.append(f"{place} is silent on the data: its neurons fire at {rates}")
            elif (
                np.median(chip_hz[own]) > 700 / layer.core.refractory_ms
                or chip_hz[own].mean() > 10 * model_hz[own].mean() + 20
            ):
                warnings.append(f"{place} is saturated on the data: its neurons fire at {rates}")
            elif chip_hz[own].sum() > MOST_CORE_SPIKES_PER_S:
                warnings.append(
                    f"{place} sends {chip_hz[own].sum():.0f} spikes a second, and a board is "
                    f"stopped at {MOST_CORE_SPIKES_PER_S}. Raise --deploy.slowdown"
                )
    return warnings


def relay_faults(chip: Chip, netlist: Netlist) -> list[str]:
    """Play some spikes to each relay in turn, and warn unless it gives one for one."""
    rows = np.flatnonzero([label.population == RELAYS for label in netlist.neurons])
    if not len(rows):
        return []
    unit = np.repeat(np.arange(len(rows)), _RELAYED_SPIKES)
    chip.configure(netlist)
    time_us = _RELAY_INTERVAL_US * np.arange(len(unit) + 1)
    (events,) = chip.play([Events(time_us[:-1], unit, int(time_us[-1]))])
    relayed = np.bincount(events.unit, minlength=len(netlist.neurons))[rows]
    wrong = np.abs(relayed - _RELAYED_SPIKES) > 1
    return [
        f"{wrong.sum()} of the {len(rows)} input relays do not give one spike for each: one in "
        f"{describe_core(netlist.cores[rows[k]])} gave {relayed[k]} for {_RELAYED_SPIKES}. "
        "Calibrate the chip again, or do without them: --deploy.relays false"
        for k in np.flatnonzero(wrong)[:1]
    ]


def unusual_biases(netlist: Netlist) -> list[dict[str, str | float]]:
    """Return a row for each bias of a core in use that is on, and outside the public range."""
    rows: list[dict[str, str | float]] = []
    for core in np.unique(netlist.cores):
        for name, (least_pa, most_pa) in PUBLIC_RANGE_PA.items():
            current_pa = float(netlist.biases.current_pa(name)[core])
            if current_pa and not least_pa <= current_pa <= most_pa:
                rows.append(
                    {
                        "place": describe_core(core),
                        "bias": name,
                        "nominal_pa": current_pa,
                        "least_public_pa": float(least_pa),
                        "most_public_pa": float(most_pa),
                    }
                )
    return rows
