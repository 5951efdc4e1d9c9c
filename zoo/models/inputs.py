"""How a model takes its signals, and the arrays that a user may hand it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from _somatozoo.channels import column_names, distinct_names, order_for_model
from _somatozoo.errors import InputError
from _somatozoo.names import named_clocks, normalise_name
from zoo.encoders import SampleHold

SAME_RATE = 0.05  # rates this close are one sensor's, on two clocks
LIVE_SNAPSHOT_MS = 400.0  # for which a stream or an export holds a snapshot, at most


class InputSpec(NamedTuple):
    """What a model's training data decided about its input."""

    population: str = "afferents"  # which the encoder drives
    rate_hz: float | None = None  # of the training data, if that is known
    encoder_rate_hz: float | None = None  # signals are resampled to it; None takes any rate
    counts: bool = False  # samples count events, so resampling adds them up
    frame: int = 1  # counts wait until this many resampled bins are complete
    snapshot_ms: float | None = None  # how long a snapshot is held; None if it takes none
    trained_on_snapshots: bool = False
    removes_offset: bool = False  # each recording's first sample is subtracted from it
    trial_s: float = 0.0  # how long a list of events lasts if it does not say
    # If the encoder gives spike counts: they are summed into steps, and wait for this many.
    encoded_frame: int = 0

    @property
    def live_rate_hz(self) -> float | None:
        """The rate that a stream or an export takes if it is given none, where that is known."""
        if self.trained_on_snapshots and self.snapshot_ms:
            return 1000 / min(self.snapshot_ms, LIVE_SNAPSHOT_MS)
        return self.encoder_rate_hz or self.rate_hz


class Resampler:
    """Brings signals to the encoder's rate: levels by the newest sample, counts by their sum."""

    def __init__(self, spec: InputSpec, rate_hz: float) -> None:
        SampleHold(rate_hz, 1.0)  # refuses a rate that is none
        self.rate_hz = own_hz = spec.encoder_rate_hz or rate_hz
        self._counts, self._frame = spec.counts, spec.frame
        tolerance = 0 if spec.counts else SAME_RATE
        same = math.isclose(rate_hz, own_hz, rel_tol=tolerance)
        self.hold = SampleHold(rate_hz, 1000 / (rate_hz if same else own_hz))
        self.changes_rate = self.hold.steps_per_sample != 1

    def given_after(self, samples: Any) -> Any:
        """Return how many samples it has given after taking `samples`, a number or a tensor."""
        given, taken = self.hold.steps_per_sample.as_integer_ratio()
        if self._counts:
            return samples * given // taken // self._frame * self._frame
        return -(-samples * given // taken)

    def run(
        self, signals: Tensor, before: int, waiting: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Resample a [batch, time, channel] chunk that follows `before` samples.

        `waiting` are the counts of unfinished bins, which are returned for the next chunk.
        """
        if not self.changes_rate and self._frame == 1:
            return signals, None
        batch, samples, channels = signals.shape
        if not self._counts:
            return signals[:, self.hold.sample_of_step(samples, before).to(signals.device)], None
        given, taken = self.hold.steps_per_sample.as_integer_ratio()
        done, complete = self.given_after(before), self.given_after(before + samples)
        bin_of_sample = torch.arange(before, before + samples + 1) * given // taken - done
        bins = signals.new_zeros(batch, int(bin_of_sample[-1]) + 1, channels)
        if waiting is not None:
            bins[:, : waiting.shape[1]] = waiting
        bins = bins.index_add(1, bin_of_sample[:-1].to(signals.device), signals)
        return bins[:, : complete - done], bins[:, complete - done :].clone()


class Columns:
    """Takes a model's channels from tables that name theirs, such as DataFrames, as from a file."""

    def __init__(self, trained: Mapping[str, Any], channels: int) -> None:
        self._trained, self._channels = trained, channels
        self._known: tuple[list[str], list[str]] = [], []  # so that a stream is warned once

    def __call__(self, table: Any) -> Any:
        if not (names := column_names(table)):
            return table
        if names != self._known[0]:
            clocks = (
                named_clocks([normalise_name(name) for name in names])
                if len(names) > self._channels
                else []
            )
            kept = [name for column, name in enumerate(names) if column not in clocks]
            order = order_for_model(distinct_names(kept, len(kept)), self._trained)
            self._known = names, kept if order is None else [kept[column] for column in order]
        if len(set(names)) < len(names):
            return table
        return np.stack([np.asarray(table[name]) for name in self._known[1]], -1)


def as_signals(values: ArrayLike | Tensor) -> Tensor:
    """Return a tensor of floating-point numbers as it is, and anything else in float64."""
    refusal = InputError("signals must be a rectangular array of real numbers")
    if isinstance(values, Tensor):
        if values.is_complex():
            raise refusal
        # Apple's GPU has no float64.
        return (
            values
            if values.is_floating_point()
            else values.double()
            if values.is_cpu
            else values.float()
        )
    try:
        if not np.iscomplexobj(values):  # NumPy would drop the imaginary parts
            return torch.from_numpy(np.array(values, dtype=float, order="C"))
    except (TypeError, ValueError):
        pass
    raise refusal


def as_samples(chunk: ArrayLike | Tensor, channels: int) -> Tensor:
    """Return a chunk as [time, channel]. A single sample may be [channel]."""
    samples = as_signals(chunk).detach()
    if samples.ndim == 1:
        return samples.reshape(-1, channels) if channels == 1 or not len(samples) else samples[None]
    if samples.ndim != 2:
        raise InputError(f"signals must be [time, {channels}], not {list(samples.shape)}")
    return samples


def as_trials(signals: Any, channels: int) -> Any:
    """Return a sequence of trials, from one [time, channel] or from several of any lengths."""
    if isinstance(signals, list | tuple) and signals and all(_axes(each) == 2 for each in signals):
        return [as_samples(each, channels) for each in signals]
    signals = as_signals(signals).detach()
    if not signals.numel():
        raise InputError(f"the signals are empty: {list(signals.shape)} holds no samples")
    return signals if signals.ndim == 3 else as_samples(signals, channels)[None]


def _axes(values: Any) -> int:
    return values.ndim if hasattr(values, "ndim") else as_signals(values).ndim
