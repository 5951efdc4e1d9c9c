"""Multi-touch: take peaks off the map until none is left (Ortone et al. 2026)."""

import math

import numpy as np

from zoo.kernels.interface import kernel

MOST_CONTACTS = 10
_FRAME_MS = 10.0  # peaks are sought this often


class PeakDetector:
    """The most active place is a contact if it exceeds the threshold. The activity around it is
    then multiplied by 1 − exp(−d²/2σ²), and the search repeats.

    One spike lifts its neuron's filtered activity above the paper's threshold. So
    activity is first averaged over half the width of a contact's bump, and the
    position is the barycentre of the peak's surroundings, not the one neuron.
    """

    def __init__(
        self,
        positions_mm: np.ndarray,
        dt_ms: float,
        tau_ms: float,
        threshold_hz: float,
        bump_sigma_mm: float,
        suppression_sigma_mm: float,
    ) -> None:
        self._positions_mm = positions_mm
        self._frame_steps = max(round(_FRAME_MS / dt_ms), 1)
        decay = math.exp(-self._frame_steps * dt_ms / tau_ms)
        self._constants = (decay, 1000 / tau_ms, threshold_hz, bump_sigma_mm, suppression_sigma_mm)
        self._step = 0
        self._activity_hz = np.zeros(len(positions_mm))
        self._peaks = np.full((MOST_CONTACTS, 3), np.nan)

    def push(self, step: np.ndarray, neuron: np.ndarray, steps: int) -> np.ndarray:
        """The next `steps` steps' detections, strongest first, as `Tracker.push` takes them."""
        found = np.empty((steps, MOST_CONTACTS, 3))
        state = (self._activity_hz, self._peaks, self._step, self._frame_steps)
        _detect(*state, self._positions_mm, step, neuron, found, *self._constants)
        self._step += steps
        return found


@kernel(_nrt=False)
def _gaussian(positions_mm: np.ndarray, j: int, x_mm: float, y_mm: float, sigma_mm: float) -> float:
    exponent = (
        0.5 * ((positions_mm[j, 0] - x_mm) ** 2 + (positions_mm[j, 1] - y_mm) ** 2) / sigma_mm**2
    )
    return math.exp(-exponent) if exponent < 6 else 0.0


@kernel()
def _detect(
    activity_hz: np.ndarray,
    peaks: np.ndarray,
    first_step: int,
    frame_steps: int,
    positions_mm: np.ndarray,
    spike_step: np.ndarray,
    spike_neuron: np.ndarray,
    found: np.ndarray,
    decay: float,
    jump_hz: float,
    threshold_hz: float,
    bump_sigma_mm: float,
    suppression_sigma_mm: float,
) -> None:
    neurons, spike = len(activity_hz), 0
    left = np.empty(neurons)
    for step in range(len(found)):
        while spike < len(spike_step) and spike_step[spike] == step:
            x_mm, y_mm = positions_mm[spike_neuron[spike]]
            for j in range(neurons):
                left[j] = _gaussian(positions_mm, j, x_mm, y_mm, bump_sigma_mm / 2)
            share_hz = jump_hz / left.sum()
            for j in range(neurons):
                activity_hz[j] += share_hz * left[j]
            spike += 1
        if (first_step + step) % frame_steps == 0:
            for j in range(neurons):
                left[j] = activity_hz[j]
                activity_hz[j] = decay * activity_hz[j] if activity_hz[j] > 1e-12 else 0.0
            sigmas_mm = (bump_sigma_mm, suppression_sigma_mm)
            _take_peaks(left, positions_mm, threshold_hz, *sigmas_mm, peaks)
        for k in range(len(peaks)):
            for field in range(3):
                found[step, k, field] = peaks[k, field]


@kernel()
def _take_peaks(
    left_hz: np.ndarray,
    positions_mm: np.ndarray,
    threshold_hz: float,
    bump_sigma_mm: float,
    suppression_sigma_mm: float,
    peaks: np.ndarray,
) -> None:
    peaks.fill(np.nan)
    for k in range(len(peaks)):
        top = left_hz.argmax()
        if left_hz[top] <= threshold_hz:
            return
        top_x_mm, top_y_mm = positions_mm[top]
        weight = x_mm = y_mm = 0.0
        for j in range(len(left_hz)):
            share = left_hz[j] * _gaussian(positions_mm, j, top_x_mm, top_y_mm, 1.5 * bump_sigma_mm)
            weight += share
            x_mm += share * positions_mm[j, 0]
            y_mm += share * positions_mm[j, 1]
        peaks[k, 0], peaks[k, 1] = x_mm / weight, y_mm / weight
        peaks[k, 2] = left_hz[top] / threshold_hz
        for j in range(len(left_hz)):
            left_hz[j] *= 1 - _gaussian(positions_mm, j, top_x_mm, top_y_mm, suppression_sigma_mm)
