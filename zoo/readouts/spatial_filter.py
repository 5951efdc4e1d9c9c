"""A local, online filter against a chip's spurious spikes on the output map.

Ortone et al. 2026 use one; their equation was not available, so this form is ours.

A spike counts only if a neighbour on the map fired within 200 ms, and is shared among the 3 × 3
places around it.
"""

import functools
import math

import numpy as np

from zoo.kernels.interface import kernel
from zoo.readouts.contacts import ContactDecoder, Decoding
from zoo.readouts.outputs import Contact

_REACH_SPACINGS = 1.6  # the eight neighbours on a square grid
_SHARES = 9  # at an edge, a neuron keeps those of its missing neighbours
_THRESHOLDS = "threshold_hz", "peak_threshold_hz"
_SUPPORT_MS = 200.0
_SHARPNESS = 4  # a chip's bump is wider than a model's, and its top tells the place best


class FilteredDecoder(ContactDecoder):
    """A spike counts only if a neighbour on the map has fired within the last 200 ms, and it
    is then shared equally among the 3 × 3 places around it.

    A contact raises a bump of many neurons, while a mismatched neuron fires alone or
    sticks out of the bump.
    """

    spike_weight = 1 / _SHARES

    def __init__(
        self,
        settings: Decoding,
        positions_mm: np.ndarray,
        sigma_mm: float,
        dt_ms: float,
        multitouch: bool = False,
        trial: int = 0,
    ) -> None:
        # A share is passed on as a whole spike, so the thresholds rise to match.
        thresholds = {key: _SHARES * getattr(settings, key) for key in _THRESHOLDS}
        # Sharing about triples the active places, so a third as many of them count as the top.
        top = {
            "quantile": settings.quantile ** (1 / 3),
            "sharpness": max(settings.sharpness, _SHARPNESS),
        }
        settings = settings.model_copy(update=thresholds | top)
        super().__init__(settings, positions_mm, sigma_mm, dt_ms, multitouch, trial)
        self._neighbours = _neighbours(positions_mm.tobytes())
        self._support_steps = math.ceil(_SUPPORT_MS / dt_ms)
        self._supported_until = np.zeros(len(self._neighbours) + 1, np.int64)
        self._steps = 0

    def push(self, step: np.ndarray, neuron: np.ndarray, steps: int) -> list[Contact]:
        spikes = self._steps + np.asarray(step, np.int64), np.ascontiguousarray(neuron, np.int64)
        kept = _supported(*spikes, self._neighbours, self._supported_until, self._support_steps)
        self._steps += steps
        own = neuron[kept, None]
        around = self._neighbours[neuron[kept]]
        places = np.hstack([own, np.where(around < len(self._neighbours), around, own)])
        return super().push(np.repeat(step[kept], _SHARES), places.ravel(), steps)


@functools.lru_cache(maxsize=4)
def _neighbours(positions: bytes) -> np.ndarray:
    """[neuron, 8], padded with the number of neurons."""
    positions_mm = np.frombuffer(positions).reshape(-1, 2)
    from scipy.spatial import KDTree  # slow to import, and only a chip's readout needs it

    distance_mm, index = KDTree(positions_mm).query(positions_mm, k=range(2, 10))
    near = distance_mm <= _REACH_SPACINGS * np.median(distance_mm[:, 2])
    return np.where(near, index, len(positions_mm))


@kernel()
def _supported(
    step: np.ndarray, neuron: np.ndarray, neighbours: np.ndarray, until: np.ndarray, span: int
) -> np.ndarray:
    kept = np.empty(len(step), np.bool_)
    for spike in range(len(step)):
        kept[spike] = step[spike] < until[neuron[spike]]
        for neighbour in neighbours[neuron[spike]]:
            until[neighbour] = step[spike] + span
    return kept
