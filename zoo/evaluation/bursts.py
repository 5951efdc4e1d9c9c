"""Bursts, the interval between them, and the mean rate of a spike train.

A burst ends at a pause of half the train's typical pause, so the detector is not told the period.
"""

import math
from typing import NamedTuple

import numpy as np

# A regular-spiking neuron that fires at all fires faster than this. Without such a limit, the
# long silence of a few missed ridges would pass for the typical pause.
_LONGEST_IN_BURST_S = 0.25


class Firing(NamedTuple):
    inter_burst_interval_s: float  # NaN with fewer than two bursts
    spikes_per_burst: float
    rate_hz: float


def burst_onsets(times_s: np.ndarray) -> np.ndarray:
    """The first spike of each burst. A lone spike is a burst of one.

    A burst ends at a pause of more than half the train's typical pause: the upper quartile of
    the inter-spike intervals, each weighted by its length. So no time scale has to be known, as
    long as the pauses between bursts fill more than a quarter of the time.
    A pause of 250 ms always ends one.
    """
    intervals_s = np.diff(times_s)
    if not intervals_s.any():
        return times_s[:1]
    typical_s = np.quantile(intervals_s, 0.75, weights=intervals_s, method="inverted_cdf")
    return times_s[np.r_[True, intervals_s > min(typical_s / 2, _LONGEST_IN_BURST_S)]]


def firing(times_s: np.ndarray, start_s: float, end_s: float) -> Firing:
    """Of the spikes from `start_s` to `end_s`. The interval is the median, onset to onset."""
    times_s = times_s[(times_s >= start_s) & (times_s < end_s)]
    onsets_s = burst_onsets(times_s)
    return Firing(
        float(np.median(np.diff(onsets_s))) if len(onsets_s) > 1 else math.nan,
        len(times_s) / max(len(onsets_s), 1),
        len(times_s) / (end_s - start_s),
    )
