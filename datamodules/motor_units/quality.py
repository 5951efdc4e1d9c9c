"""What a user can judge a motor unit by."""

from typing import NamedTuple

import numpy as np

_PULSE_REACH = 3  # samples on each side of a spike that are no noise, as in openhdemg
ACTION_POTENTIAL_S = 30 / 2048  # on each side of a spike


class UnitQuality(NamedTuple):
    silhouette: float | None  # in this recording; None for a unit that hardly fires
    pulse_to_noise_db: float | None
    # [time, channel]: the raw EMG's spike-triggered mean; NaN beyond the grid's good electrodes.
    action_potential: np.ndarray

    @property
    def spans(self) -> np.ndarray:
        """Each channel's peak-to-peak amplitude, in the EMG's unit."""
        return np.nan_to_num(np.ptp(self.action_potential, axis=0))


def pulse_to_noise_db(pulses: np.ndarray, spikes: np.ndarray) -> float | None:
    """Return the ratio of Holobar et al. 2014 for a source s·|s| [time] and its spikes' samples.

    The noise is all that is positive between the first spike and the last, and not near a spike.
    """
    if len(spikes) < 2:
        return None
    is_noise = np.zeros(len(pulses), bool)
    is_noise[spikes[0] : spikes[-1] + 1] = True
    near = spikes[:, None] + np.arange(-_PULSE_REACH, _PULSE_REACH + 1)
    is_noise[near.clip(0, len(pulses) - 1)] = False
    noise = pulses[is_noise & (pulses >= 0)].astype(float)
    if not noise.any():
        return None
    return float(10 * np.log10(np.mean(pulses[spikes].astype(float) ** 2) / np.mean(noise**2)))
