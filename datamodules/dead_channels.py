"""Channels that say nothing, as far as a set of trials shows it by itself."""

import logging

import numpy as np

from datamodules.trials import Trials

log = logging.getLogger(__name__)

_CHANGES_OF_A_LIVE_CHANNEL = 20
_LEAST_TRIALS, _MOST_TRIALS = 10, 300  # a few presses may well leave a sensor alone


def warn_of_dead_channels(trials: Trials) -> None:
    """Name the channels that never change, or hold only noise, while the others carry a signal."""
    changes, last = np.zeros(trials.channels), trials.trial(0)[0]
    first, count, sums = last.astype(float), 0, np.zeros((3, trials.channels))
    for index in range(0, len(trials), len(trials) // _MOST_TRIALS + 1):
        signals = trials.trial(index)
        steps = np.diff(signals.astype(float), axis=0, prepend=last[None])
        changes, last, count = changes + (steps != 0).sum(0), signals[-1], count + len(signals)
        sums += [each.sum(0) for each in (signals - first, (signals - first) ** 2, steps**2)]
    variance, noise = sums[1] / count - (sums[0] / count) ** 2, sums[2] / count / 2

    def warn(channels: np.ndarray, finding: str) -> None:
        numbers, names = np.flatnonzero(channels).tolist(), trials.channel_names
        which = ", ".join(names[k] for k in numbers) if names else f"{numbers} (from 0)"
        if numbers:
            log.warning("channels %s %s: is a sensor dead?", which, finding)

    # A coarse sensor at rest may stand still too, but then most of its channels do.
    if np.quantile(changes, 0.3) >= _CHANGES_OF_A_LIVE_CHANNEL:
        warn(changes == 0, "never change, while the others do")
    # White noise varies as much from one sample to the next as it does in all.
    faint = (changes > 0) & (variance < 1.3 * noise) & (variance < np.quantile(variance, 0.3) / 400)
    if len(trials) >= _LEAST_TRIALS:
        smooth = np.quantile(variance - 3 * noise, 0.3) > 0 or trials.are_snapshots
        warn(faint & smooth, "hold only noise, while the others respond")
