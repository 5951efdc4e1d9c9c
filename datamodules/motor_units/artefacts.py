"""Pulses that come like clockwork, as a stimulator's do and a motor unit's never."""

import logging

import numpy as np
from scipy import signal

log = logging.getLogger(__name__)

_MOST_JITTER = 0.02  # of the interval; a unit's intervals vary by 10 % or more
_LEAST_PULSES = 10
_LEAST_TOWERING = 6  # pulses suffice if nothing else is as large
_SHORTEST_INTERVAL_S = 0.004
_LONGEST_ARTEFACT_S = 0.05  # on each side of its peak
_MOST_WAYS = 6
_STANDS_OUT = 10.0  # times the usual energy; the crests of mains hum do not


def periodic_rate_hz(spikes: np.ndarray, rate_hz: float) -> float | None:
    """Return the rate of these sorted samples if they are periodic, though there may be pauses."""
    if len(spikes) < _LEAST_TOWERING:
        return None
    regular = _regular(spikes)
    return rate_hz / np.diff(spikes)[regular].mean() if regular.mean() > 0.8 else None


def locked_rate_hz(spikes: np.ndarray, rate_hz: float) -> float | None:
    """Return the rate of a clock on whose ticks these sorted samples fall, though not on each."""
    if len(spikes) < _LEAST_PULSES:
        return None
    intervals = np.diff(spikes)
    short = np.quantile(intervals, 0.3, method="lower")
    period = intervals[np.abs(intervals - short) <= 0.1 * short].mean()
    off = np.abs(intervals - period * np.round(intervals / period).clip(min=1))
    return rate_hz / period if (off <= max(_MOST_JITTER * period, 1.5)).mean() > 0.7 else None


def _regular(spikes: np.ndarray) -> np.ndarray:
    intervals = np.diff(spikes)
    usual = np.median(intervals)
    return np.abs(intervals - usual) <= max(_MOST_JITTER * usual, 1)


def warn_of_artefact(pulse_rate_hz: float) -> None:
    log.warning(
        "a periodic artefact at %.3g Hz, as from a stimulator, is removed from the EMG",
        pulse_rate_hz,
    )


def without_artefacts(samples: np.ndarray, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Return [time, channel] EMG less any periodic pulses that tower over it, and their samples."""
    energy = np.zeros(len(samples))
    for channel in samples.T:
        steps = (
            np.nan_to_num(np.diff(channel.astype(float), prepend=channel[0]), posinf=0, neginf=0)
            ** 2
        )
        energy += steps / (np.median(steps[::7]) or np.inf)
    peaks = signal.find_peaks(energy, distance=max(_SHORTEST_INTERVAL_S * rate_hz, 1))[0]
    # The height of a pulse varies with where it falls between the samples.
    lowest, highest = _STANDS_OUT * np.median(energy), energy.max()
    trains = [
        peaks[energy[peaks] > highest / 2**k] for k in range(1, 30) if highest / 2**k > lowest
    ]
    periodic = [train for train in trains if periodic_rate_hz(train, rate_hz)]
    pulses = max(periodic, key=lambda train: _regular(train).sum(), default=peaks[:0])
    if not (pulse_rate_hz := periodic_rate_hz(pulses, rate_hz)):
        return samples, pulses
    regular = _regular(pulses)
    pulses = pulses[np.r_[regular, False] | np.r_[False, regular]]
    reach = int(min(_LONGEST_ARTEFACT_S, 0.45 / pulse_rate_hz) * rate_hz)
    around = pulses[:, None] + np.arange(-reach, reach + 1) + reach
    cleaned = np.pad(samples.astype(np.float32), ((reach, reach), (0, 0)), "median")
    sound = np.isfinite(cleaned).all(0)
    epochs = np.where(
        sound, cleaned[around] - np.median(cleaned[::7], 0), 0
    )  # [pulse, time, channel]
    shape, spread = epochs.mean(0), epochs.std(0)
    usual = np.median(spread, 0)
    # The mean of a few pulses holds some EMG too, so only what stands out of that is taken.
    clear = np.abs(shape) > 4 * usual / len(pulses) ** 0.5
    inside = np.maximum.accumulate(clear) & np.maximum.accumulate(clear[::-1])[::-1]
    artefact = np.repeat((shape * inside)[None], len(pulses), 0)
    # A pulse that falls between samples, or changes its strength, varies in a few ways that all
    # channels share.
    if (varies := spread > 1.5 * usual).any():
        ways, sizes, shapes = np.linalg.svd((epochs - shape)[:, varies], full_matrices=False)
        between = (epochs - shape)[:, np.roll(varies, reach, 0)]  # where there is EMG alone
        count = int((sizes[:_MOST_WAYS] > 1.5 * np.linalg.norm(between, 2)).sum())
        artefact[:, varies] += ways[:, :count] * sizes[:count] @ shapes[:count]
    cleaned[around] -= artefact
    return cleaned[reach:][: len(samples)], pulses
