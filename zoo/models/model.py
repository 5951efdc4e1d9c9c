"""The model that every task trains, and that streams, exports and chips run."""

import dataclasses
import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from _somatozoo.errors import InputError, concerning
from _somatozoo.events import Events
from zoo.models.checks import check_channels, check_finite, check_strength
from zoo.models.inputs import as_samples, as_trials
from zoo.models.pipeline import ModelState, Pipeline
from zoo.models.stream import Stream
from zoo.network import Spikes
from zoo.network.quantisation import quantise

log = logging.getLogger(__name__)

_FEW_STEPS = 0.1  # of those that the model learned to answer from
_DEAD_AFTER_SAMPLES = 20


class TrialResult(NamedTuple):
    trial: int
    rows: list[Any]  # records of the model's `row_type`
    spikes: dict[str, Spikes]  # empty unless recorded


class SpikingModel(Pipeline):
    """An encoder, a network and a readout.

    Calling it gives estimates with a gradient. `predict` and `stream` give records.
    """

    family = ""  # the preset that it was built from, by which a command chooses its reader
    task = "spiking network"  # what it does, in words

    @property
    def row_type(self) -> Any:
        """The named tuple of a record."""
        return self.readout.outputs.row_type

    @property
    def may_rest(self) -> bool:
        """Whether a recording in which nothing happens is an ordinary one."""
        return self.readout.outputs.episodic and not self.inputs.trained_on_snapshots

    def predict(
        self, signals: ArrayLike | Tensor, rate_hz: float | None = None, **options: Any
    ) -> list[Any]:
        """Return the records for one recording [time, channel], or for several of any lengths.

        A model trained on snapshots also takes those, [channel] or [trial, channel], with no rate.
        A DataFrame's columns are matched by name. `options` are those of `stream`.
        """
        by_name = self.columns()
        signals = (
            [*map(by_name, signals)] if isinstance(signals, list | tuple) else by_name(signals)
        )
        recording = self.interpret(
            {"trials": as_trials(signals, self.channels), "rate_hz": rate_hz}
        )
        results = self.run_trials(recording, range(len(recording["trials"])), **options)
        return [row for result in results for row in result.rows]

    def stream(
        self, rate_hz: float | None = None, *, seed: int = 0, noise: bool = True, **options: Any
    ) -> Stream:
        """Return a stream that takes one recording in chunks.

        Args:
            rate_hz: by default the training data's. After training on snapshots, each sample is
                then held for 400 ms, which is long enough for an answer.
            seed: that of the neurons' noise.
            noise: if false, the noise is replaced by its mean.
            options: the decoder's own, such as a skin's `multitouch` and `follow_ms`; and `rest`. A
                skin's resting level is followed unless that is "fixed", and with "start" the first
                sample is taken for rest whatever it looks like.
        """
        if rate_hz is None and not self.inputs.counts:  # counts may be binned in any way
            rate_hz = self.inputs.live_rate_hz
        if rate_hz is None:
            raise InputError("the sampling rate is missing; give it with rate_hz=")
        return Stream(self, rate_hz, seed=seed, noise=noise, **options)

    def interpret(self, recording: Mapping[str, Any]) -> dict[str, Any]:
        """Check what was read from a file, and settle what the file left open.

        A recording has `trials`, a sequence of [time, channel] arrays or of `Events`, and
        `rate_hz`. It may say that they are `snapshots`, or give the `layout` of its events.
        """
        trials, rate_hz, spec = recording["trials"], recording.get("rate_hz"), self.inputs
        if isinstance(trials[0], Events):
            trials = self.encoder.match_events(trials, recording.get("layout", {}))
            rate_hz = spec.encoder_rate_hz or rate_hz
            trials = [_lasting(each, spec.trial_s) for each in trials]
        else:
            first = as_samples(trials[0], self.channels)
            check_channels(first, self.encoder)
            self.admit(first[None, :1].nan_to_num(0, 0, 0), ModelState(), rate_hz or 0.0, False)
            samples = (as_samples(each, self.channels) for each in trials)
            check_strength(self.encoder, samples, spec.removes_offset, self.may_rest)
            if rate_hz is None and spec.trained_on_snapshots and 1 in (len(trials), len(first)):
                if not recording.get("snapshots"):
                    log.info("no rate is given, so each row is taken as a snapshot")
                trials, rate_hz = (
                    first[:, None] if len(trials) == 1 else trials,
                    self.held_rate_hz(0),
                )
            elif rate_hz is None and recording.get("snapshots") and spec.snapshot_ms:
                rate_hz = self.held_rate_hz(0)
        if rate_hz is None:
            raise InputError("the sampling rate is missing; give it with --rate-hz or rate_hz=")
        return {"trials": trials, "rate_hz": rate_hz}

    def run_trials(
        self, recording: Mapping[str, Any], numbers: Iterable[int], **options: Any
    ) -> Iterator[TrialResult]:
        """Predict these trials of an interpreted recording. `options` are those of `Stream`."""
        trials, rate_hz = recording["trials"], recording["rate_hz"]
        doubts = options.pop("doubts", None) or self.doubts()
        for trial in numbers:
            stream = Stream(self, rate_hz, trial=trial, doubts=doubts, **options)
            signals = trials[trial]
            with concerning(f"trial {trial}") if len(trials) > 1 else nullcontext():
                rows = stream.advance(signals) + stream.ongoing
                if not stream.steps:
                    if not isinstance(signals, Events):
                        check_finite(as_samples(signals, self.channels), 0)
                    raise InputError("there are too few samples for one estimate")
            self.warn_of_unusual(trial, signals, stream.steps)
            doubts.end_trial(trial)
            episodic = self.readout.outputs.episodic
            yield TrialResult(trial, sorted(rows) if episodic else rows, stream.recorded_spikes())
        doubts.warn()

    def warn_of_doubts(self, trials: Iterable[tuple[int, Any]], rate_hz: float) -> None:
        """Say how numbered [time, channel] trials are unlike the training's. None is run."""
        doubts, rate_hz = self.doubts(), self.held_rate_hz(rate_hz)
        for trial, values in trials if self.profile else ():
            signals = as_samples(values, self.channels)[None]
            state = ModelState(offset=torch.zeros(()) if signals.shape[1] == 1 else None)
            signals, _ = self.admit(signals, state, rate_hz, False, "follow")
            doubts.take(signals[0].double().numpy())
            doubts.end_trial(trial)
        doubts.warn()

    def warn_of_unusual(self, trial: int, signals: Any, steps: int) -> None:
        """Say why the answer may be poor for a trial, which took the network `steps` steps."""
        usual_steps = self.readout.outputs.usual_steps
        usual_samples = round(usual_steps / self.readout.bin_steps)
        if isinstance(signals, Events):
            return
        if steps < _FEW_STEPS * usual_steps:
            self.warn_once(
                f"trial {trial} has only {len(signals)} samples, and the model learned to decide "
                f"from {usual_samples}: its answer is little more than a guess",
                topic="short",
            )
        if self.inputs.counts:  # a channel without events is not dead
            return
        if len(signals) >= max(
            min(_DEAD_AFTER_SAMPLES, usual_samples or _DEAD_AFTER_SAMPLES), 2
        ) and (stuck := self.encoder.stuck_channels(as_samples(signals, self.channels))):
            self.warn_once(
                f"channels {stuck} (from 0) never change in trial {trial}, as they always did "
                "in training: is a taxel dead?",
                topic=f"dead {stuck}",
            )

    @torch.no_grad()
    def quantise(self, bits: int) -> Self:
        """Round each projection's weights to at most 2^bits values, in place."""
        if not 1 <= bits <= 32:
            raise InputError(f"weights can be rounded to 1 to 32 bits, not {bits}")
        for weights_pa in self.network.weights_pa.values():
            weights_pa.copy_(quantise(weights_pa, bits))
        return self


def _lasting(events: Events, usual_s: float) -> Events:
    """A list of events does not show the silence after its last one."""
    if events.duration_s is None and events.times_s.max(initial=0) < usual_s:
        return dataclasses.replace(events, duration_s=usual_s)
    return events
