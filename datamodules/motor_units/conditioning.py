"""Filter EMG, and tell good electrodes from bad ones."""

from collections.abc import Sequence

import numpy as np
from scipy import signal

_MAINS_HZ = (50, 60)
_LINE_OVER_NEIGHBOURS = 8.0  # in power
_NOTCH_WIDTH_HZ = 1.5
_QUIETEST, _LOUDEST = 0.05, 5.0  # times the RMS of the grid's median electrode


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


def filtered(
    samples: np.ndarray, rate_hz: float, band_hz: Sequence[float], notches_hz: Sequence[float]
) -> np.ndarray:
    """[time, channel] float32, without phase shift. A channel with NaN comes out as zeros."""
    sections = [signal.butter(2, band_hz, "bandpass", fs=rate_hz, output="sos")]
    for line in notches_hz:
        sections.append(signal.tf2sos(*signal.iirnotch(line, line / _NOTCH_WIDTH_HZ, rate_hz)))
    result = np.zeros(samples.shape, np.float32)
    for channel in np.flatnonzero(np.isfinite(samples).all(0)):
        result[:, channel] = signal.sosfiltfilt(
            np.concatenate(sections), samples[:, channel].astype(float)
        )
    return result


def good_channels(emg: np.ndarray) -> np.ndarray:
    """Of a filtered grid: neither flat nor far louder than the rest."""
    rms = np.sqrt(np.square(emg, dtype=float).mean(0))
    alive = rms > 1e-6 * np.quantile(rms, 0.9)
    usual = np.median(rms[alive]) if alive.any() else 0.0
    return (rms > _QUIETEST * usual) & (rms < _LOUDEST * usual)
