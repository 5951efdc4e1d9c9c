"""Texture data in memory, whatever file it came from."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from datamodules.arrays import check_finite, numeric, scalar, texts
from datamodules.channels import channel_names
from datamodules.clock import agreed_rate, common_rate, resampled
from datamodules.signals import common_channels
from datamodules.splits import joined_splits, read_split
from datamodules.store import LazyTrials, Trials

LABEL_NAMES = ("labels", "label")
ARRAY_NAMES = ("signals", "rate_hz", "lengths", "split", "remove_offset", "channel_names")


@dataclass(frozen=True)
class Slides:
    signals: Trials | list[np.ndarray]  # a [time, channel] array for each trial
    lengths: np.ndarray  # [trial]: the samples before any padding
    rate_hz: float | None = None
    labels: list[str] | None = None
    split: np.ndarray | None = None
    remove_offset: bool = False  # the default for this data
    channel_names: list[str] | None = None
    # What else is known of each trial, as arrays [trial, ...].
    facts: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, trial: int) -> np.ndarray:
        """One trial's [time, channel] signals without padding."""
        return self.signals[trial][: self.lengths[trial]]

    @property
    def channels(self) -> int:
        return self[0].shape[1]

    def digest(self) -> str:
        """Of the signals. It reads, and so checks, every trial."""
        digest = hashlib.sha256()
        for trial in range(len(self)):
            signals = self[trial]
            check_finite(f"trial {trial} of 'signals'", signals, ("sample", "channel"))
            digest.update(signals.astype("<f4").tobytes())
        return digest.hexdigest()[:16]

    def as_arrays(self) -> dict[str, Any]:
        """The arrays that `from_arrays` takes."""
        longest = int(self.lengths.max())

        def padded(trial: int) -> np.ndarray:
            return np.pad(self[trial], ((0, longest - self.lengths[trial]), (0, 0)))

        arrays = {name: getattr(self, name) for name in (*ARRAY_NAMES, "labels")}
        return arrays | {"signals": LazyTrials((len(self), longest, self.channels), padded)}


def from_arrays(arrays: Mapping[str, Any], rate_hz: float | None = None) -> Slides:
    """Check a user's arrays and bring them to the shapes of `Slides`."""
    if arrays.get("signals") is None:
        raise InputError(f"there is no array 'signals'; found: {', '.join(arrays) or 'nothing'}")
    given = {name: values for name, values in arrays.items() if values is not None}
    labels = next((_labels(given[name]) for name in LABEL_NAMES if name in given), None)
    signals = _signals(given["signals"], labels)
    if "lengths" in given:
        lengths = numeric("lengths", given["lengths"]).ravel()
        if len(lengths) != len(signals):
            raise InputError(f"'lengths' has {len(lengths)} entries for {len(signals)} trials")
        room = [len(each) for each in signals] if isinstance(signals, list) else signals.shape[1]
        wrong = ~((lengths >= 1) & (lengths <= room) & (lengths == np.round(lengths)))
        if wrong.any():
            raise InputError(
                f"'lengths' is {lengths[wrong.argmax()]:g} for trial {wrong.argmax()}; it must be "
                f"a whole number of samples from 1 to {np.max(room)}"
            )
    else:
        lengths = np.array([_before_nan_padding(signals[i]) for i in range(len(signals))])
    stated_hz = scalar("rate_hz", given["rate_hz"]) if "rate_hz" in given else None
    return Slides(
        signals,
        lengths.astype(int),
        agreed_rate(stated_hz, rate_hz),
        labels,
        read_split(given["split"], len(signals)) if "split" in given else None,
        bool(scalar("remove_offset", given.get("remove_offset", 0))),
        channel_names(given.get("channel_names"), signals[0].shape[1]),
    )


def _signals(values: Any, labels: list[str] | None) -> Trials | list[np.ndarray]:
    signals: Trials | list[np.ndarray]
    if isinstance(values, list) and values and all(np.ndim(each) == 2 for each in values):
        signals = [numeric("signals", each) for each in values]  # as from a MATLAB cell array
        if len({each.shape[1] for each in signals}) > 1 or not all(each.size for each in signals):
            raise InputError("each trial of 'signals' must be [time, channel], with equal channels")
        shape = [len(signals)]
    else:
        signals = values if isinstance(values, LazyTrials) else numeric("signals", values)
        shape = list(signals.shape)
        if signals.ndim not in (2, 3) or 0 in shape:
            raise InputError(f"'signals' must be [trial, time, channel], not {shape}")
        if isinstance(signals, np.ndarray) and signals.ndim == 2:
            # MATLAB drops the last axis of a sensor with one channel.
            signals = signals[None] if labels is None or len(labels) == 1 else signals[..., None]
    if labels is not None and len(labels) != len(signals):
        hint = " Put the trial axis first." * (len(labels) in shape)
        raise InputError(f"'signals' is {shape}, but there are {len(labels)} labels.{hint}")
    return signals


def _before_nan_padding(signals: np.ndarray) -> int:
    filled = np.flatnonzero(~np.isnan(signals).all(1))
    return int(filled[-1]) + 1 if len(filled) else len(signals)


def _labels(values: Any) -> list[str]:
    """Numbers or names, as text: 3, 3.0 and '3' are one class."""
    array = np.atleast_1d(np.squeeze(np.asarray(values, dtype=object)))
    if array.ndim != 1:
        raise InputError(
            f"'labels' must hold one number or name for each trial; it is {list(array.shape)}"
        )
    labels = texts(array)
    for trial, label in enumerate(labels):
        if label in ("", "nan", "None", "[]"):
            raise InputError(f"'labels' is empty or NaN for trial {trial} (counted from 0)")
    return labels


def join(parts: Sequence[Slides], names: Sequence[str]) -> Slides:
    """The trials of all parts, in order. `names` are for messages."""
    first = parts[0]
    channels, orders = common_channels(parts, names)
    rate_hz, factors = common_rate(
        [part.rate_hz for part in parts], [part.lengths.sum() for part in parts], names
    )
    trials: list[np.ndarray] = []
    for part, name, order, factor in zip(parts, names, orders, factors, strict=True):
        if (part.labels is None) != (first.labels is None):
            raise InputError(f"only one of {names[0]} and {name} has labels")
        trials += [resampled(part[k][:, order or slice(None)], factor) for k in range(len(part))]
    return Slides(
        trials,
        np.array([len(each) for each in trials]),
        rate_hz,
        first.labels and [label for part in parts for label in part.labels or ()],
        joined_splits([part.split for part in parts], [len(part) for part in parts]),
        all(part.remove_offset for part in parts),
        channels,
    )
