"""When, within a trial, the skin is being pressed."""

import numpy as np
from scipy.ndimage import uniform_filter1d

_SMOOTHING_S = 0.05
_ONSET_IN_NOISE_SDS = 15


def load_from_force(force_n: np.ndarray) -> np.ndarray:
    """The force as a fraction of its peak. Load cells differ in sign, and many have an offset."""
    load = np.abs(force_n)
    if np.ptp(force_n) > 0.25 * load.max():  # not just a steady hold
        ends = force_n[[0, -1]]
        rest_n = ends[np.abs(ends).argmin()]
        load = np.abs(force_n - rest_n) if abs(rest_n) < 0.75 * load.max() else load
    return load / load.max() if load.any() else load


def load_from_signals(signals: np.ndarray, rest_level: np.ndarray, rate_hz: float) -> np.ndarray:
    """A stand-in for the force: how far the signals are from rest, from 0 to 1."""
    smooth = uniform_filter1d(signals - rest_level, max(round(_SMOOTHING_S * rate_hz), 1), axis=0)
    distance = np.linalg.norm(smooth, axis=1)
    floor, peak = np.quantile(distance, [0.05, 0.99])
    if peak <= 2 * floor or peak == 0:  # no rest to be seen: pressed throughout
        return np.ones(len(signals))
    return np.clip((distance - floor) / (peak - floor), 0, 1)


def rest_level(first_samples: np.ndarray) -> np.ndarray:
    """Each channel's level without contact, from the trials' [trial, channel] first samples."""
    return np.median(first_samples, axis=0)


def find_onset(signals: np.ndarray, load: np.ndarray, threshold: float | None) -> int:
    """The first sample in which a channel has left its resting level by `threshold`, or -1."""
    rest = signals[: int(np.argmax(load > 0.05))]
    if len(rest) < 4:
        return -1
    rest = rest[: len(rest) // 2]  # well before the force begins to rise
    threshold = threshold or _ONSET_IN_NOISE_SDS * float(rest.std(0).mean())
    departed = (np.abs(signals - rest.mean(0)) > threshold).any(1)
    return int(departed.argmax()) if departed.any() else -1
