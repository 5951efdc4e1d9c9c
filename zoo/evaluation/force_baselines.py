"""The two linear decoders that a spiking one has to be measured against."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor, nn

from _somatozoo.events import Events
from zoo.readouts.force import FRAME_MS

BASELINES = ("least_squares", "ridge")
_TRACE_MS = 200.0
_RIDGE_ALPHA = 10.0


def spike_traces(spikes: Events, frames: int, tau_ms: float) -> np.ndarray:
    """Return each unit's exponential trace at each frame's end, [frame, unit]."""
    position = spikes.times_s * (1000 / FRAME_MS)
    frame = np.floor(position + 1e-9).astype(int)
    inside, arrivals = frame < frames, np.zeros((frames, spikes.width))
    left = np.exp((position - frame - 1)[inside] * FRAME_MS / tau_ms)
    np.add.at(arrivals, (frame[inside], spikes.channels[inside]), left)
    return lfilter([1], [1, -np.exp(-FRAME_MS / tau_ms)], arrivals, 0)


def features(spikes: Events, frames: int) -> np.ndarray:
    """Return [baseline, frame, unit], at each frame's end: 100 ms counts, and 200 ms traces."""
    counts = np.diff(spike_traces(spikes, frames, np.inf), axis=0, prepend=0)
    return np.stack([lfilter([1, 1], [1], counts, 0), spike_traces(spikes, frames, _TRACE_MS)])


class LinearBaselines(nn.Module):
    """Least squares on counts (Baracat et al. 2025), and ridge on standardised traces.

    They are stored with the model, so they are tested wherever it is.
    """

    weights: Tensor  # [baseline, unit, finger]
    intercepts: Tensor  # [baseline, 1, finger]

    def __init__(self, units: int, fingers: int) -> None:
        super().__init__()
        self.register_buffer("weights", torch.zeros(len(BASELINES), units, fingers))
        self.register_buffer("intercepts", torch.zeros(len(BASELINES), 1, fingers))

    def fit(self, inputs: np.ndarray, force: np.ndarray, units_of: Sequence[np.ndarray]) -> None:
        """`inputs` are `features`, `force` is [frame, finger], `units_of` each finger's units."""
        from sklearn.linear_model import LinearRegression, Ridge

        for index, regression in enumerate((LinearRegression(), Ridge(_RIDGE_ALPHA))):
            for finger, units in enumerate(units_of):
                own = inputs[index][:, units]
                spread = np.where(own.std(0) > 0, own.std(0), 1)
                regression.fit(own / spread, force[:, finger])
                weights = torch.from_numpy(regression.coef_ / spread)
                self.weights[index, units, finger] = weights.to(self.weights)
                self.intercepts[index, 0, finger] = float(regression.intercept_)

    def forward(self, inputs: np.ndarray) -> dict[str, np.ndarray]:
        """Return each baseline's force, [frame, finger]."""
        force = inputs @ self.weights.cpu().numpy() + self.intercepts.cpu().numpy()
        return dict(zip(BASELINES, force, strict=True))
