"""The one container of trials, whatever file they came from and whatever is to be learned."""

import dataclasses
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from _somatozoo.events import Events
from datamodules.channels import Order
from datamodules.store import LazyTrials
from datamodules.values import check_finite

PerTrial = np.ndarray | LazyTrials | list[np.ndarray]  # [trial, ...], in memory or on disk
_OVER_TIME = ("signals", "force_n", "targets")


@dataclass(frozen=True)
class Trials:
    """Signals or events, with whatever is known of each trial: a label, positions or targets."""

    signals: PerTrial  # [trial, time, channel]; snapshots have one sample
    lengths: np.ndarray  # [trial]: the samples before any padding
    rate_hz: float | None = None  # None for snapshots, and where nobody stated it
    positions_mm: np.ndarray | None = None  # [trial, contact, 2], padded with NaN
    force_n: PerTrial | None = None  # [trial, time]
    sensor_positions_mm: np.ndarray | None = None  # [channel, 2]
    split: np.ndarray | None = None  # [trial]
    groups: np.ndarray | None = None  # [trial]: the person or the day that it is of
    channel_names: list[str] | None = None
    labels: list[str] | None = None
    targets: PerTrial | None = None  # [trial, k] or [trial, time, k]
    target_names: list[str] | None = None
    target_axis: bool = True  # False if the one target was given without an axis of its own
    events: list[Events] | None = None  # then `signals` are their counts in bins
    layout: Mapping[str, Any] = field(default_factory=dict)  # what else is known of the channels
    remove_offset: bool = False  # the default for this data
    facts: Mapping[str, np.ndarray] = field(default_factory=dict)  # anything else, [trial, ...]
    # The signals before any repair. A model of the first release knows its data by their digest.
    unrepaired: "Trials | None" = None
    may_have_losses: bool = False  # NaN is left for the model, which mends it

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def samples(self) -> int:
        """The length of the time axis, padding included."""
        return samples_of(self.signals)

    @property
    def channels(self) -> int:
        return (self.signals[0] if isinstance(self.signals, list) else self.signals).shape[-1]

    @property
    def are_snapshots(self) -> bool:
        return self.samples == 1 and self.events is None

    def trial(self, index: int, name: str = "signals") -> np.ndarray:
        """Return one trial of `signals`, `force_n` or `targets`, without padding and checked."""
        values = getattr(self, name)[index]
        values = values[: self.lengths[index]] if self.runs_over_time(name) else values
        if not self.may_have_losses:
            check_finite(f"trial {index} of '{name}'", values, ("sample", "channel"))
        return values

    def runs_over_time(self, name: str) -> bool:
        """Return whether `signals`, `force_n` or `targets` is there, with a row for each sample."""
        values = getattr(self, name)
        return values is not None and (name != "targets" or getattr(values, "ndim", 3) == 3)

    def with_channels(self, order: Order) -> "Trials":
        """Return these trials with only these channels, in this order."""
        if order is None:
            return self
        sensors_mm, names = self.sensor_positions_mm, self.channel_names
        numbers = np.full(self.channels, -1)
        numbers[order] = range(len(order))
        return dataclasses.replace(
            self,
            signals=_with_channels(self.signals, order),
            events=self.events and [each.renumbered(numbers, len(order)) for each in self.events],
            sensor_positions_mm=None if sensors_mm is None else sensors_mm[order],
            channel_names=names and [names[column] for column in order],
            unrepaired=self.unrepaired and self.unrepaired.with_channels(order),
        )

    def widened(self, channels: int) -> "Trials":
        """Return events with room for this many channels: a list does not show the silent ones."""
        if not self.events or self.channel_names or channels <= self.channels:
            return self
        wider = binned(
            [dataclasses.replace(each, width=channels) for each in self.events], self.rate_hz
        )
        return dataclasses.replace(self, signals=wider.signals, events=wider.events)

    def survey(self) -> str:
        """Read and check every trial, and return the signals' digest."""
        digest = hashlib.sha256()
        for index in range(len(self)):
            digest.update(self.trial(index).astype("<f4").tobytes())
            if self.force_n is not None:
                self.trial(index, "force_n")
        return digest.hexdigest()[:16]

    def require_rate(self, option: str) -> None:
        if self.rate_hz is None and not self.are_snapshots:
            raise InputError(
                f"the data states no sampling rate; give it with {option}, or name a table's time "
                "column with its unit (time_s, time_ms)"
            )

    def as_arrays(self) -> dict[str, Any]:
        """Return the arrays of a user's file that holds these trials."""
        left_out = ("target_axis", "events", "layout", "facts", "unrepaired", "may_have_losses")
        arrays = {
            f.name: getattr(self, f.name)
            for f in dataclasses.fields(self)
            if f.name not in left_out
        }
        for name in filter(self.runs_over_time, _OVER_TIME):
            shape = (len(self), self.samples, *self.trial(0, name).shape[1:])
            arrays[name] = LazyTrials(shape, partial(_padded_trial, self, name))
        if self.positions_mm is not None and self.positions_mm.shape[1] == 1:
            arrays["positions_mm"] = self.positions_mm[:, 0]
        if self.targets is not None and not self.target_axis:
            arrays["targets"] = np.array(arrays["targets"])[..., 0]
        if self.are_snapshots:
            arrays["signals"] = np.stack([self.trial(index)[0] for index in range(len(self))])
            arrays["lengths"] = arrays["force_n"] = None
        if self.events:
            arrays["signals"] = None
            arrays["event_times_s"] = np.concatenate([each.times_s for each in self.events])
            arrays["event_channels"] = np.concatenate([each.channels for each in self.events])
            arrays["event_trials"] = np.repeat(
                range(len(self)), [len(e.times_s) for e in self.events]
            )
        return arrays

    def as_recording(self) -> dict[str, Any]:
        """Return what a model's `interpret` takes."""
        labelled = any(each is not None for each in (self.positions_mm, self.labels, self.targets))
        return {
            "trials": self.events
            or LazyTrials((len(self), self.samples, self.channels), self.trial),
            "rate_hz": self.rate_hz,
            "channel_names": self.channel_names,
            "snapshots": self.are_snapshots and labelled,
            "layout": self.layout,
        }


def samples_of(values: PerTrial) -> int:
    return max(map(len, values)) if isinstance(values, list) else values.shape[1]


def binned(events: list[Events], rate_hz: float | None) -> Trials:
    """Return trials of events. Those that state no duration last as long as the longest."""
    lengths = np.array([each.bins(rate_hz or 1) for each in events]).clip(min=1)
    lengths[[each.duration_s is None for each in events]] = longest = int(lengths.max())
    signals = LazyTrials(
        (len(events), longest, events[0].width), partial(_counts, events, rate_hz or 1, lengths)
    )
    return Trials(signals, lengths, rate_hz, events=events)


def _counts(events: list[Events], rate_hz: float, lengths: np.ndarray, trial: int) -> np.ndarray:
    return events[trial].counts(rate_hz, lengths[trial])


def _padded_trial(trials: Trials, name: str, index: int) -> np.ndarray:
    return pad(trials.trial(index, name), trials.samples)


def pad(values: np.ndarray, samples: int) -> np.ndarray:
    """Lengthen the first axis by holding the last sample."""
    if len(values) == samples:
        return values
    return values[np.minimum(np.arange(samples), len(values) - 1)]


def _with_channels(signals: Any, order: Order) -> Any:
    """These channels of [trial, time, channel]. Trials that are on disk stay there."""
    if order is None:
        return signals
    if isinstance(signals, LazyTrials):
        return LazyTrials((*signals.shape[:2], len(order)), _Channels(signals, order))
    return (
        [each[:, order] for each in signals] if isinstance(signals, list) else signals[..., order]
    )


class _Channels:
    """A class, since worker processes cannot be sent a closure."""

    def __init__(self, signals: PerTrial, order: list[int]) -> None:
        self.signals, self.order = signals, order

    def __call__(self, trial: int) -> np.ndarray:
        return self.signals[trial][:, self.order]
