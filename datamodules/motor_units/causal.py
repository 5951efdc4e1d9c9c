"""Fit filters that find motor units in EMG as it arrives, from its past alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import signal

from datamodules.motor_units import conditioning
from datamodules.motor_units.choosing import chosen_channels
from datamodules.motor_units.decomposition import (
    DecompositionSettings,
    distinct,
    extension_for,
    is_a_unit,
    search,
)
from datamodules.motor_units.recording import EMG
from datamodules.motor_units.screening import screened
from datamodules.motor_units.separation import Extended, Separator, Source

_LATEST_S = 0.022  # a filter that answers later than this after the action potential is dropped


def fit_causal_filters(
    trials: Sequence[EMG], options: DecompositionSettings, names: Sequence[str] | None = None
) -> dict[str, Any]:
    """Return what a model's encoder needs to find the motor units of these training trials.

    The units of each trial are sought on their own, and their filters are then fitted to all
    trials, so that they do not answer to another task's units.

    Returns:
        `sections` [section, 6] of the forward filter; `electrodes`, the channels in use; `weights`
        [tap, electrode, unit], oldest tap first; and for each unit the `heights` of its spikes,
        its `lags` in samples, its `grids`, and the trial that it was `found_in`.
    """
    rate_hz, width = trials[0].rate_hz, trials[0].samples.shape[1]
    chosen = chosen_channels(options.channels, options.exclude, width, names)
    notches_hz: set[float] = set()
    grids: dict[str, np.ndarray] = {}
    for number, trial in enumerate(trials):
        band_hz, lines_hz, _, own = screened(trial, options.band_hz, chosen)
        notches_hz.update(lines_hz)
        good = {grid.name: grid.channels for grid in own}
        grids = (
            {n: np.intersect1d(good.get(n, ()), c) for n, c in grids.items()} if number else good
        )
    grids = {name: channels for name, channels in grids.items() if len(channels) > 1}
    sections = conditioning.filter_sections(rate_hz, band_hz, sorted(notches_hz))
    electrodes = np.sort(np.concatenate([np.zeros(0, int), *grids.values()]))
    taps = max((extension_for(len(each), options) for each in grids.values()), default=1)
    starts = np.cumsum([0, *(len(each.samples) for each in trials)])

    found: list[tuple[Source, dict[str, Any]]] = []
    for grid, channels in grids.items():
        parts = [_forward(each.samples[:, channels], rate_hz, sections) for each in trials]
        separator, sources = _sources(parts, rate_hz, options)
        extension, extended = separator.extension, Extended(separator.emg, separator.extension)
        for source in sources:
            delay = separator.delay(source.spikes)
            if (lag := extension - 1 - delay) > _LATEST_S * rate_hz:
                continue
            weights = np.zeros((taps, len(electrodes)), np.float32)
            weights[-extension:, np.isin(electrodes, channels)] = source.vector.reshape(
                extension, -1
            )
            unit = {
                "weights": weights,
                "heights": np.median(extended.project(source.vector[:, None])[source.spikes]),
                "lags": lag,
                "grids": grid,
                "found_in": int(np.histogram(source.spikes, starts)[0].argmax()),
            }
            found.append((source._replace(spikes=source.spikes + delay), unit))
    # Neighbouring grids can see the same unit.
    kept = {id(each) for each in distinct([source for source, _ in found], rate_hz, options)}
    found.sort(key=lambda each: each[0].spikes[0])
    units = [unit for source, unit in found if id(source) in kept]
    keys = "heights", "lags", "grids", "found_in"
    weights = np.reshape([unit["weights"] for unit in units], (len(units), taps, len(electrodes)))
    return {key: np.array([unit[key] for unit in units]).tolist() for key in keys} | {
        "weights": weights.transpose(1, 2, 0).astype(np.float32),
        "sections": sections,
        "electrodes": electrodes,
        "least_gap": max(round(rate_hz / options.max_rate_hz), 1),
    }


def _forward(samples: np.ndarray, rate_hz: float, sections: np.ndarray) -> np.ndarray:
    samples = conditioning.mended(samples, rate_hz, "", lambda *_: "")
    return signal.sosfilt(sections, samples - samples[0].astype(float), 0).astype(np.float32, "C")


def _sources(
    parts: list[np.ndarray], rate_hz: float, options: DecompositionSettings
) -> tuple[Separator, list[Source]]:
    """Return the separator of one grid's filtered trials, end to end, and its units."""
    sizes = extension_for(parts[0].shape[1], options), max(round(rate_hz / options.max_rate_hz), 1)
    sources: list[Source] = []
    start = 0
    for part in parts:
        separator = Separator(part, rate_hz, *sizes)
        own = search(separator, rate_hz, options)
        sources += [each._replace(spikes=each.spikes + start) for each in own]
        start += len(part)
    if len(parts) > 1:
        separator = Separator(np.concatenate(parts), rate_hz, *sizes)
        sources = [each for each in separator.settle(sources) if is_a_unit(each, rate_hz, options)]
    return separator, sources
