"""Single touch: the barycentre of the most active neurons (Ortone et al. 2026, eq. 8 and 9)."""

import math

import numpy as np

from zoo.kernels.interface import kernel

# An activity below this counts as zero; 3 s after a spike, at the paper's time constant.
SILENT_HZ = 1e-12

_STATE = np.dtype(
    [
        ("active", np.int64),
        ("idle_steps", np.int64),
        ("total_hz", np.float64),
        ("x_mm", np.float64),
        ("y_mm", np.float64),
    ]
)


class BarycentreDetector:
    """Each train is filtered with exp(−t/τ)/τ. While the mean activity exceeds the threshold,
    the contact is at the barycentre of the neurons at or above a quantile of the non-zero
    activities.

    All activities decay alike, so their order and their barycentre change only
    when a spike arrives. The active neurons are therefore kept as a sorted list.
    """

    def __init__(
        self,
        positions_mm: np.ndarray,
        dt_ms: float,
        tau_ms: float,
        quantile: float,
        threshold_hz: float,
    ) -> None:
        neurons = len(positions_mm)
        self._constants = (
            math.exp(-dt_ms / tau_ms),
            1000 / tau_ms,
            quantile,
            threshold_hz * neurons,
        )
        self._positions_mm = positions_mm
        self._state = np.zeros(1, _STATE)
        self._neurons, self._activity_hz = np.zeros(neurons, np.int64), np.zeros(neurons)

    def push(self, step: np.ndarray, neuron: np.ndarray, steps: int) -> np.ndarray:
        """The next `steps` steps' detections, [step, 1, 3], as `Tracker.push` takes them."""
        found = np.full((steps, 1, 3), np.nan)
        lists = (self._neurons, self._activity_hz)
        _detect(self._state, *lists, self._positions_mm, step, neuron, found, *self._constants)
        return found


@kernel(_nrt=False)
def _detect(
    states: np.ndarray,
    neurons: np.ndarray,
    activity_hz: np.ndarray,
    positions_mm: np.ndarray,
    spike_step: np.ndarray,
    spike_neuron: np.ndarray,
    found: np.ndarray,
    decay: float,
    jump_hz: float,
    quantile: float,
    threshold_hz: float,
) -> None:
    state, spike = states[0], 0
    for step in range(len(found)):
        state.idle_steps += 1
        state.total_hz = state.total_hz * decay if state.total_hz > SILENT_HZ else 0.0
        if spike < len(spike_step) and spike_step[spike] == step:
            n = _fade(activity_hz, state.active, decay ** float(state.idle_steps))
            while spike < len(spike_step) and spike_step[spike] == step:
                n = _raise(neurons, activity_hz, n, spike_neuron[spike], jump_hz)
                state.total_hz += jump_hz
                spike += 1
            state.active, state.idle_steps = n, 0

            least_hz = activity_hz[int((1 - quantile) * (n - 1) + 1e-9)]
            weight = x_mm = y_mm = 0.0
            for k in range(n):
                if activity_hz[k] < least_hz:
                    break
                weight += activity_hz[k]
                x_mm += activity_hz[k] * positions_mm[neurons[k], 0]
                y_mm += activity_hz[k] * positions_mm[neurons[k], 1]
            state.x_mm, state.y_mm = x_mm / weight, y_mm / weight
        if state.total_hz > threshold_hz:
            found[step, 0, 0], found[step, 0, 1] = state.x_mm, state.y_mm
            found[step, 0, 2] = state.total_hz / threshold_hz


@kernel(_nrt=False)
def _fade(activity_hz: np.ndarray, n: int, factor: float) -> int:
    """Decay the list, most active first, and return its length without those now silent."""
    for k in range(n):
        activity_hz[k] *= factor
    while n and activity_hz[n - 1] < SILENT_HZ:
        n -= 1
    return n


@kernel(_nrt=False)
def _raise(
    neurons: np.ndarray, activity_hz: np.ndarray, n: int, neuron: int, jump_hz: float
) -> int:
    """Add a spike, move its neuron up the list, and return the list's length."""
    k = 0
    while k < n and neurons[k] != neuron:
        k += 1
    level_hz = jump_hz + (activity_hz[k] if k < n else 0.0)
    n = max(n, k + 1)
    while k and activity_hz[k - 1] < level_hz:
        neurons[k], activity_hz[k] = neurons[k - 1], activity_hz[k - 1]
        k -= 1
    neurons[k], activity_hz[k] = neuron, level_hz
    return n
