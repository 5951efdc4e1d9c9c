"""Mend and filter EMG, and tell good electrodes from bad ones."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import signal

from datamodules.repair import find_patches, warn_of_repairs

_MAINS_HZ = (50, 60)
_LINE_OVER_NEIGHBOURS = 8.0  # in power
_NOTCH_WIDTH_HZ = 1.5
_QUIETEST, _LOUDEST = 0.05, 5.0  # times the RMS of the grid's median electrode
_LONGEST_LOSS_S = 0.1  # in all, of one electrode alone; with more it is bad
_LEAST_CORRELATION = 0.2  # of an electrode with some other one, if both lie over a muscle
_LEAST_KURTOSIS = 3.5  # that of noise is 3


def mended(
    samples: np.ndarray,
    rate_hz: float | None,
    source: object = "",
    place: Callable[[int, int], str] | None = None,
) -> np.ndarray:
    """Return [time, channel] EMG with short losses and stray values filled in, and warn of those.

    An electrode that often fails alone keeps its NaN. `place` names a sample and a channel.
    """
    holes, rate_hz = ~np.isfinite(samples), rate_hz or 2000.0
    alone = holes[2 * holes.sum(1) <= holes.shape[1]].sum(0)
    channels = np.flatnonzero((alone <= _LONGEST_LOSS_S * rate_hz) & ~holes.all(0))
    if not len(channels):
        return samples
    usable = samples if len(channels) == samples.shape[1] else samples[:, channels]

    def fault(_: int, sample: int, channel: int) -> str:
        if place:
            return place(sample, channels[channel])
        value = f"{usable[sample, channel]:g}".replace("nan", "NaN")
        return (
            f"sample {sample} (at {sample / rate_hz:.2f} s), channel {channels[channel]} is {value}"
        )

    patches, repairs = find_patches(lambda _: usable, [len(usable)], rate_hz, fault)
    warn_of_repairs(source, repairs)
    return (
        patches[0]._replace(channels=channels[patches[0].channels]).applied(samples)
        if patches
        else samples
    )


def mains_lines_hz(samples: np.ndarray, rate_hz: float, highest_hz: float) -> list[float]:
    """The harmonics of 50 or 60 Hz that stand out of the spectrum of most electrodes."""
    some = np.nan_to_num(samples[:, :: max(samples.shape[1] // 8, 1)], posinf=0, neginf=0)
    hz, power = signal.welch(some, rate_hz, nperseg=min(round(rate_hz), len(some)), axis=0)
    power = np.median(power, 1)
    lines_hz = {float(line) for mains in _MAINS_HZ for line in range(mains, int(highest_hz), mains)}
    return [
        line
        for line in sorted(lines_hz)
        if power[np.abs(hz - line) <= 1].max(initial=0)
        > _LINE_OVER_NEIGHBOURS * np.median(power[np.abs(hz - line) <= 10])
    ]


def filter_sections(
    rate_hz: float, band_hz: Sequence[float], notches_hz: Sequence[float]
) -> np.ndarray:
    """The band-pass and the notches, as second-order sections."""
    sections = [signal.butter(2, band_hz, "bandpass", fs=rate_hz, output="sos")]
    for line in notches_hz:
        sections.append(signal.tf2sos(*signal.iirnotch(line, line / _NOTCH_WIDTH_HZ, rate_hz)))
    return np.concatenate(sections)


def filtered(
    samples: np.ndarray, rate_hz: float, band_hz: Sequence[float], notches_hz: Sequence[float]
) -> np.ndarray:
    """[time, channel] float32, without phase shift. A channel with NaN comes out as zeros."""
    sections = filter_sections(rate_hz, band_hz, notches_hz)
    result = np.zeros(samples.shape, np.float32)
    for channel in np.flatnonzero(np.isfinite(samples).all(0)):
        result[:, channel] = signal.sosfiltfilt(sections, samples[:, channel].astype(float))
    return result


def good_channels(emg: np.ndarray) -> np.ndarray:
    """Of a filtered grid: neither flat nor far louder than the rest."""
    rms = np.sqrt(np.square(emg, dtype=float).mean(0))
    alive = rms > 1e-6 * np.quantile(rms, 0.9)
    usual = np.median(rms[alive]) if alive.any() else 0.0
    return (rms > _QUIETEST * usual) & (rms < _LOUDEST * usual)


def idle_channels(emg: np.ndarray) -> np.ndarray:
    """Of a filtered grid: the inputs that hold noise and no action potentials.

    A muscle's signal reaches several electrodes, or else shows as spikes. An amplifier's unused
    inputs may share their noise too, but are then far quieter than the grid beside them.
    """
    some = emg[:: len(emg) // 100_000 + 1].astype(float)
    rms = np.sqrt(np.square(some).mean(0))
    some /= np.maximum(rms, 1e-300)
    correlation = np.abs(some.T @ some / len(some) - np.diag(rms > 0))
    spiky = (some**4).mean(0) > _LEAST_KURTOSIS
    idle = (rms > 0) & ~spiky & (correlation.max(0) < _LEAST_CORRELATION)
    grid = spiky & ((correlation * spiky).max(1) > 2 * _LEAST_CORRELATION)
    if grid.sum() >= 4:
        apart = correlation[:, grid].max(1) < _LEAST_CORRELATION
        idle |= (rms > 0) & ~spiky & apart & (rms < np.median(rms[grid]) / 2)
    return idle


def median_frequency_hz(emg: np.ndarray, rate_hz: float) -> float:
    """Of a filtered grid: the frequency below which half of the usual electrode's power lies."""
    some = emg[:, :: max(emg.shape[1] // 8, 1)]
    hz, power = signal.welch(some, rate_hz, nperseg=round(rate_hz / 2), axis=0)
    return float(np.median(hz[(power.cumsum(0) >= power.sum(0) / 2).argmax(0)]))
