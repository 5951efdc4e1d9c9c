"""One trial's events: the spikes of motor units, or the output of an event-based sensor."""

from dataclasses import dataclass, replace

import numpy as np

# In bins. It keeps a time such as 0.003 s, which floats cannot hold, in its own bin.
_MARGIN = 1e-6


@dataclass(frozen=True)
class Events:
    times_s: np.ndarray  # [event], sorted
    channels: np.ndarray  # [event], from 0 to width − 1
    width: int
    duration_s: float | None = None  # None: the trial ends with its last event

    def bins(self, rate_hz: float) -> int:
        """Return the number of bins that the trial fills at this rate."""
        if self.duration_s is None:
            return int(self.times_s.max(initial=0) * rate_hz + _MARGIN) + 1
        return int(self.duration_s * rate_hz + 50 * _MARGIN)

    def counts(self, rate_hz: float, bins: int, start_s: float = 0.0) -> np.ndarray:
        """Return each channel's events in `bins` bins from `start_s` on, as [bin, channel]."""
        bounds_s = start_s - 1 / rate_hz, start_s + (bins + 1) / rate_hz
        near = slice(*np.searchsorted(self.times_s, bounds_s))
        row = np.floor((self.times_s[near] - start_s) * rate_hz + _MARGIN).astype(int)
        inside = (row >= 0) & (row < bins)
        counts = np.zeros((bins, self.width), np.float32)
        np.add.at(counts, (row[inside], self.channels[near][inside]), 1)
        return counts

    def renumbered(self, numbers: np.ndarray, width: int) -> "Events":
        """Return these events with channel k as `numbers[k]`, or left out where that is −1."""
        channels = numbers[self.channels]
        kept = channels >= 0
        return replace(self, times_s=self.times_s[kept], channels=channels[kept], width=width)
