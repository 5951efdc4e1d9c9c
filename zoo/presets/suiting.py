"""Decide what a general config leaves to the data. The run's config.yaml has the outcome.

- Small whole numbers that are mostly 0 are taken for counts of events, unless
  `model.encoder.counts` says otherwise. The more events a trial has, the more of them training
  drops.
- With one answer a trial, counts are added up, and smooth signals skipped through, down to about
  `model.coarse_trial_samples`.
- Signals that swing quickly about one level, as EMG does, are negated in half of the training
  trials. The regressor averages them over longer, as it does counts.
"""

import statistics
from typing import Any

from torch import Tensor

from zoo.learning.signal_kinds import alternating_share, are_counts, smooth_over
from zoo.presets.base import Plain
from zoo.presets.general import GeneralSettings

_LEAST_AVERAGING = 4
_MOST_EVENT_DROPOUT = 0.2
_PLENTY_OF_EVENTS = 250  # in a trial


def suited(
    settings: GeneralSettings,
    sizes: Plain,
    trials: list[Tensor],
    targets: list[Tensor] | None = None,
) -> tuple[GeneralSettings, dict[str, Any]]:
    """`trials` are some [time, channel] training trials, and `targets` theirs over time, if any."""
    encoder, learning, sizes = settings.encoder, settings.learning, dict(sizes)
    if (counts := getattr(encoder, "counts", False)) == "auto":
        counts = sizes["events"] or are_counts(trials)
        encoder = encoder.model_copy(update={"counts": counts})
    if counts:
        as_counted = dict.fromkeys(("input_noise", "gain_spread", "overall_gain_spread"), 0.0)
        sizes["events"], learning = True, learning.model_copy(update=as_counted)
    if learning.event_dropout == "auto":
        events = statistics.median(float(each.sum()) for each in trials) if counts else 0.0
        dropout = round(_MOST_EVENT_DROPOUT * min(max(events, 0) / _PLENTY_OF_EVENTS, 1), 2)
        learning = learning.model_copy(update={"event_dropout": dropout})
    if learning.flips == "auto":
        flips = not counts and alternating_share(trials) == 1
        learning = learning.model_copy(update={"flips": flips})
    if settings.coarse_trial_samples and not targets:
        most = round(sizes["trial_samples"] / settings.coarse_trial_samples)
        if (stride := most if sizes["events"] else smooth_over(trials, most)) > 1:
            sizes |= {"stride": stride, "trial_samples": sizes["trial_samples"] // stride}
    settings = settings.model_copy(update={"encoder": encoder, "learning": learning})
    if (most := settings.most_averaging) > 1 and (counts or alternating_share(trials) > 0.5):
        settings = _averaging(settings, max(smooth_over(targets or [], most), _LEAST_AVERAGING))
    return settings, sizes


def _averaging(settings: GeneralSettings, factor: int) -> GeneralSettings:
    """One sample of EMG or events says little, so more samples get fewer steps each."""
    learning, readout = settings.learning, settings.readout
    least = factor * learning.min_window_samples
    most = max(least, learning.max_window_samples)
    learning = learning.model_copy(update={"min_window_samples": least, "max_window_samples": most})
    if taus := getattr(readout, "tau_samples", ()):
        readout = readout.model_copy(update={"tau_samples": tuple(factor * each for each in taus)})
    changes = {"steps_per_sample": max(settings.steps_per_sample // factor, 1), "most_averaging": 1}
    return settings.model_copy(update=changes | {"learning": learning, "readout": readout})
