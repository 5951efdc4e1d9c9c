"""Any neuron, in a model or on a chip, as one line: rate ≈ Σ weight·input rate − threshold.

A weight is then a pure number, output spikes per input spike, which is how weights
pass from one kind of neuron to another.
"""

from typing import NamedTuple

import numpy as np
import torch

from _somatozoo.errors import InputError
from zoo.dynapse.chip_network import HelperNetwork
from zoo.dynapse.circuit import CHORD_HZ, Values
from zoo.network import Graph, Network, Population, Projection, noise_keys
from zoo.neurons import SpikeSource

_SETTLING_MS, _COUNTING_MS, _REPEATS = 500, 1000, 4
_MAGNITUDES = np.geomspace(1e-4, 1e5, 320)


class Response(NamedTuple):
    """One number for a population, or [neuron, 1] where its neurons differ."""

    threshold_hz: Values  # of a neuron with no offset
    hz_per_pa: float  # of an offset
    excitation_per_pa: Values  # the weight that 1 pA of a model's weight amounts to
    inhibition_per_pa: Values
    direct_per_pa: Values  # the same for a weight that passes no synapse

    def per_pa(self, weights_pa: np.ndarray, direct: np.ndarray | bool) -> np.ndarray:
        """Return what 1 pA of each of these [neuron, input] weights amounts to."""
        synaptic = np.where(weights_pa > 0, self.excitation_per_pa, self.inhibition_per_pa)
        return np.where(direct, self.direct_per_pa, synaptic)


def level_at(rate_hz: np.ndarray | float, levels: np.ndarray, curves_hz: np.ndarray) -> np.ndarray:
    """The input at which each rising curve of [level, neuron] first reaches a rate.

    Only points at which the neuron fires are used, if need be by extrapolation.
    """
    neuron, last = np.arange(curves_hz.shape[1]), len(levels) - 1
    reached, fires = curves_hz >= rate_hz, curves_hz > 0
    above = np.where(reached.any(0), reached.argmax(0), last)
    above = np.minimum(np.maximum(above, fires.argmax(0) + 1), last)
    low_hz, high_hz = curves_hz[above - 1, neuron], curves_hz[above, neuron]
    fraction = np.clip((rate_hz - low_hz) / np.maximum(high_hz - low_hz, 1e-6), -8, 8)
    return levels[above - 1] + fraction * (levels[above] - levels[above - 1])


def typical(network: Network, name: str) -> Population:
    """Return the population with the median of each constant that differs between its neurons."""
    population, trained = network.graph.populations[name], network.neurons()[name]
    medians = {key: float(getattr(trained, key).detach().median()) for key in trained.own_constants}
    alike = population.neuron.model_copy(update=medians | {"each": {}, "ranges": {}, "learn": ()})
    return population.model_copy(update={"neuron": alike})


def fit_lines(
    typical: Response, offsets_pa: np.ndarray, drive_hz: np.ndarray, rates_hz: np.ndarray
) -> Response:
    """Give each neuron the line whose rate has the mean and the spread that its own had.

    The arguments are [window, neuron]: the sum of weight times input rate on the typical line,
    and the rate. Unlike a steady current, real input also shows what a neuron makes of changes.
    """
    mean_hz, neuron = rates_hz.mean(0), np.arange(len(offsets_pa))
    knees = drive_hz.mean(0) + np.linspace(-2, 1.5, 15)[:, None] * drive_hz.std(0)
    above = ((drive_hz - knee).clip(min=0) for knee in knees)
    means, spreads = np.array([(each.mean(0), each.std(0)) for each in above]).swapaxes(0, 1)
    if not (known := (mean_hz > 0) & (means[0] > 0)).any():
        return typical
    with np.errstate(divide="ignore", invalid="ignore"):
        unlike = np.abs(spreads / means - rates_hz.std(0) / mean_hz)
        best = np.nan_to_num(unlike, nan=np.inf).argmin(0)
        slope = mean_hz / means[best, neuron]
    # A neuron that never fired starts as an ordinary one, so that retraining can use it. One whose
    # input hardly varied would get weights beside which all others round to nothing.
    usual = np.median(slope[known])
    slope = np.where(known, slope, usual).clip(max=3 * usual)
    best = np.abs(slope * means - mean_hz).argmin(0)
    thresholds_hz = slope * (knees + means)[best, neuron] - mean_hz
    thresholds_hz += typical.hz_per_pa * offsets_pa
    per_pa = (slope[:, None] * each for each in typical[2:])
    return Response(thresholds_hz[:, None], typical.hz_per_pa, *per_pa)


def measure_response(
    name: str, population: Population, dt_ms: float, slowdown: float = 1
) -> Response:
    """Run the neuron, with its bias and noise, so that any model can be lowered.

    The line goes through the rates that lie on the chord once they are slowed by `slowdown`.
    """
    currents_pa = np.concatenate([-_MAGNITUDES[::-1], _MAGNITUDES])
    curve_hz = _rates_hz(population, dt_ms, currents_pa, 0 * currents_pa)
    for faster in (1, 4, 16):  # a quick neuron may jump from silence to beyond the chord
        chord_hz = CHORD_HZ * min(0.6 * curve_hz.max() / CHORD_HZ[1], faster * slowdown)
        low_pa, high_pa = (currents_pa[np.argmax(curve_hz >= rate)] for rate in chord_hz)
        if high_pa > low_pa:
            break
    else:
        raise InputError(
            f"population '{name}': its firing rate does not rise gradually with its input, as a "
            "chip neuron's does; change its neuron's parameters"
        )
    # Again, finely, around the part that matters.
    currents_pa = low_pa + (high_pa - low_pa) * np.linspace(-0.5, 1.5, 96)
    curve_hz = _rates_hz(population, dt_ms, currents_pa, 0 * currents_pa)
    low_pa, high_pa = (currents_pa[np.argmax(curve_hz >= rate)] for rate in chord_hz)
    span_hz = float(np.ptp(chord_hz))
    hz_per_pa = span_hz / max(high_pa - low_pa, currents_pa[1] - currents_pa[0])

    def per_pa(start_pa: float, sign: int, until_hz: float) -> float:
        """From the weight at which a spike in every step moves the rate along the chord."""
        rates_hz = _rates_hz(population, dt_ms, 0 * _MAGNITUDES + start_pa, sign * _MAGNITUDES)
        crossed = max(int(np.argmax(sign * (rates_hz - until_hz) >= 0)), 1)
        return span_hz * dt_ms / 1000 / _MAGNITUDES[crossed - 1 : crossed + 1].mean()

    return Response(
        hz_per_pa * low_pa - chord_hz[0],
        hz_per_pa,
        per_pa(low_pa, 1, chord_hz[1]),
        per_pa(high_pa, -1, chord_hz[0]),
        hz_per_pa * dt_ms / 1000,
    )


@torch.no_grad()
def _rates_hz(
    population: Population, dt_ms: float, currents_pa: np.ndarray, weights_pa: np.ndarray
) -> np.ndarray:
    own = population.model_dump(include={"neuron", "noise", "bias_pa"})
    graph = Graph(
        dt_ms=dt_ms,
        populations={
            "probe": Population(size=1, neuron=SpikeSource()),
            "cells": Population(size=len(currents_pa), **own),
        },
        projections=(Projection(source="probe", target="cells", delay_ms=0),),
    )
    network = HelperNetwork(graph)
    network.offsets_pa["cells"].copy_(torch.from_numpy(currents_pa))
    network.weights_pa["probe->cells"].copy_(torch.from_numpy(weights_pa))
    bin_steps, bins = max(round(_SETTLING_MS / dt_ms), 1), _COUNTING_MS // _SETTLING_MS
    counts = network(
        {"probe": torch.ones(_REPEATS, 1, 1)},
        sample_of_step=torch.zeros((1 + bins) * bin_steps),
        noise_keys=noise_keys(0, range(_REPEATS)),
        bin_steps=bin_steps,
        observe=["cells"],
    ).counts["cells"]
    return counts[:, 1:].mean((0, 1)).numpy() * 1000 / (bin_steps * dt_ms)
