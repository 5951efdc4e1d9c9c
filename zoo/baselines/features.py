"""The field's usual features of a [time, channel] trial."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from zoo.evaluation.texture_baselines import band_powers

_MOST_COVARIED = 32  # channels; their covariance has half the square of that in features


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(values + 1e-6 * values.mean() + 1e-30)


def _windows(signals: np.ndarray, number: int) -> list[np.ndarray]:
    return np.array_split(np.repeat(signals, -(-number // len(signals)), 0), number)


def by_sign(signals: np.ndarray) -> np.ndarray:
    return np.hstack([signals.clip(min=0), (-signals).clip(min=0)])


def levels_and_bands(signals: np.ndarray) -> np.ndarray:
    return np.concatenate([signals.mean(0), band_powers(signals)])


def levels(signals: np.ndarray, windows: int) -> np.ndarray:
    return np.concatenate([each.mean(0) for each in _windows(signals, windows)])


def amplitudes(signals: np.ndarray, windows: int = 1, covariance: bool = False) -> np.ndarray:
    """Return EMG's log mean absolute value and difference, and the logarithm of its covariance."""
    centred = signals - signals.mean(0)
    both = np.abs(np.stack([centred, np.diff(centred, axis=0, prepend=centred[:1])], 1))
    features = [_log(each.mean(0).ravel()) for each in _windows(both, windows)]
    if covariance and signals.shape[1] <= _MOST_COVARIED:
        values, vectors = np.linalg.eigh(centred.T @ centred / len(centred))
        logarithm = (vectors * _log(values.clip(min=0))) @ vectors.T
        features.append(logarithm[np.triu_indices(len(values))])
    return np.concatenate(features)


def root_counts(counts: np.ndarray, windows: int, smoothed: bool = False) -> np.ndarray:
    """Return the square root of the events in each window."""
    if smoothed:
        counts = gaussian_filter1d(counts, len(counts) / windows, axis=0, mode="constant")
    return np.sqrt(np.concatenate([each.sum(0) for each in _windows(counts, windows)]).clip(min=0))


def traces(signals: np.ndarray, taus: tuple[float, ...]) -> np.ndarray:
    """Return each sample, and its causal exponential traces over these many samples."""
    parts, first = [signals], signals[:1]
    for decay in np.exp(-1 / np.array(taus)):
        parts.append(first + lfilter([1 - decay], [1, -decay], signals - first, 0))
    return np.concatenate(parts, 1)


def envelopes(signals: np.ndarray, taus: tuple[float, ...]) -> np.ndarray:
    """Return the traces of the rectified changes, which serve raw EMG and vibration."""
    changes = np.abs(np.diff(signals, axis=0, prepend=signals[:1]))
    return traces(changes, taus)[:, signals.shape[1] :]
