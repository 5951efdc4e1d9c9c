"""The conventional decoder of EMG: ridge regression on each channel's causal envelope."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from datamodules.motor_units.conditioning import filter_sections

FRAME_S = 0.05  # as often as a force model answers
_BAND_HZ = 20.0, 500.0
_TAUS_MS = (50, 100, 200, 400)
_ALPHAS = (1, 10, 100, 1000, 10_000)
# Frames close in time are alike, so the settings are chosen on whole stretches that were left out.
_FOLDS, _STRETCH_S = 4, 2.0

Batch = Mapping[str, Any]


class EnvelopeRidge(NamedTuple):
    name: str
    estimates: list[np.ndarray]  # for each test trial, [frame, finger]
    rmse_pct_mvc: float  # as a force model's: for each trial and finger, and then averaged
    validation_errors: dict[str, float]


def envelope_ridge(training: Sequence[Batch], test: Sequence[Batch]) -> EnvelopeRidge:
    """Tune the envelope and the penalty on a datamodule's training trials, and test the best."""
    envelopes = [dict(_envelopes(each)) for each in training]
    force = np.concatenate([_labels(each)[0] for each in training])
    stretch_frames = min(round(_STRETCH_S / FRAME_S), max(len(force) // (2 * _FOLDS), 1))
    folds = np.arange(len(force)) // stretch_frames % _FOLDS
    errors: dict[tuple[str, float], float] = {}
    for kind in envelopes[0]:
        rows, squares = np.concatenate([each[kind] for each in envelopes]), np.zeros(len(_ALPHAS))
        for out in (folds == fold for fold in range(_FOLDS)):
            found = _ridge(rows[~out], force[~out], rows[out], _ALPHAS)
            squares += np.square(found - force[out]).sum((1, 2))
        errors |= {
            (kind, a): (s / force.size) ** 0.5 for a, s in zip(_ALPHAS, squares, strict=True)
        }
    names = {key: "ridge (α = {1:g}) on the EMG's {0}".format(*key) for key in errors}
    kind, alpha = min(errors, key=lambda key: errors[key])
    rows, estimates, misses = np.concatenate([each[kind] for each in envelopes]), [], []
    for batch in test:
        estimates.append(_ridge(rows, force, dict(_envelopes(batch))[kind], [alpha])[0])
        truth, scored = _labels(batch)
        misses.append(np.sqrt(np.square(estimates[-1] - truth)[scored].mean(0)))
    tried = {names[key]: float(error) for key, error in errors.items()}
    return EnvelopeRidge(names[kind, alpha], estimates, float(np.mean(misses)), tried)


def _frame_ends_s(batch: Batch) -> np.ndarray:
    return FRAME_S * np.arange(1, int(batch["duration_s"] / FRAME_S + 1e-6) + 1)


def _labels(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    force, places = batch["force_pct_mvc"], _frame_ends_s(batch) * batch["force_rate_hz"]
    truth = np.stack([np.interp(places, np.arange(len(force)), each) for each in force.T], 1)
    return truth, batch["scored"][(places + 1e-6).astype(int).clip(max=len(force) - 1)]


def _envelopes(batch: Batch) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each kind's name and its [frame, channel] values, from the EMG before a frame's end."""
    emg, rate_hz = batch["emg"], batch["emg_rate_hz"]
    sections = filter_sections(rate_hz, (_BAND_HZ[0], min(_BAND_HZ[1], 0.45 * rate_hz)), ())
    ends = np.ceil(_frame_ends_s(batch) * rate_hz - 1e-6).astype(int).clip(max=len(emg))
    starts, means = np.concatenate([[0], ends[:-1]]), np.zeros((2, len(ends), emg.shape[1]))
    for channel, samples in enumerate(emg[: ends[-1]].T):
        known = np.nan_to_num(samples - np.float64(samples[0]), posinf=0, neginf=0)
        size = np.abs(signal.sosfilt(sections, known))
        means[..., channel] = np.add.reduceat([size, size**2], starts, 1) / (ends - starts)
    for (power, word), tau_ms in itertools.product(enumerate(("rectified mean", "RMS")), _TAUS_MS):
        decay = np.exp(-1000 * FRAME_S / tau_ms)
        smooth = signal.lfilter([1 - decay], [1, -decay], means[power], 0)
        yield f"envelope ({word} over {tau_ms} ms)", smooth ** (1 / (1 + power))


def _ridge(
    rows: np.ndarray, force: np.ndarray, unseen: np.ndarray, alphas: Sequence[float]
) -> np.ndarray:
    """Return [alpha, frame, finger] for the `unseen` rows."""
    mean, spread = rows.mean(0), rows.std(0)
    rows, unseen = ((each - mean) / np.where(spread > 0, spread, np.inf) for each in (rows, unseen))
    powers, axes = np.linalg.eigh(rows.T @ rows)
    moments, unseen = axes.T @ (rows.T @ (force - force.mean(0))), unseen @ axes
    return force.mean(0) + np.array([unseen / (powers + alpha) @ moments for alpha in alphas])
