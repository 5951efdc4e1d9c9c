"""From signals through encoder and network to the readout, as a PyTorch module."""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from _somatozoo.errors import InputError
from zoo.encoders import Encoder, SampleHold
from zoo.models.checks import check_channels, check_finite
from zoo.models.doubts import Doubts
from zoo.models.inputs import SAME_RATE, Columns, InputSpec, Resampler, as_signals
from zoo.models.profile import Profile
from zoo.models.rest import Rest, RestMode
from zoo.network import Activity, Network, NetworkState, noise_keys
from zoo.readouts import Readout, ReadoutLayout
from zoo.readouts.outputs import SpikeTimes
from zoo.readouts.rates import Spikes

log = logging.getLogger(__name__)

ASSUMED_RATE_HZ = 100.0  # for a checkpoint that does not know its training data's


class ModelState(NamedTuple):
    """All that a run needs to carry on where another one stopped."""

    samples: int = 0
    offset: Tensor | None = None  # the first sample, if the model subtracts it
    waiting: Tensor | None = None  # the resampler's
    encoder: Any = None
    network: NetworkState | None = None
    rest: Any = None  # that of following the resting level
    encoded: Tensor | None = None  # the encoder's spike counts that wait for their frame


class Pipeline(nn.Module):
    """The differentiable part of a `SpikingModel`. It keeps no state between calls."""

    def __init__(
        self,
        encoder: Encoder,
        network: Network,
        readout: Readout | None = None,
        inputs: InputSpec | None = None,
    ) -> None:
        """Without a readout, the model gives the spikes of the network's last population."""
        super().__init__()
        if readout is None:
            *_, (last, size) = network.layout.sizes.items()
            layout = ReadoutLayout({last: size}, SpikeTimes(size), network.graph.dt_ms)
            readout = Spikes(None, layout)
        self.encoder, self.network, self.readout = encoder, network, readout
        self.inputs = inputs or InputSpec()
        # Once trained: its config, data and metrics, and the profile of its training `signals`.
        self.provenance: dict[str, Any] = {}
        self._profile: tuple[Any, Profile | None] = None, None
        self._in_own_loop = False  # a user's optimiser knows nothing of the weights' limits
        self._warned_of: set[str] = set()
        self.register_state_dict_post_hook(_use_stored_names)
        self.register_load_state_dict_pre_hook(_use_own_names)

    @property
    def channels(self) -> int:
        """The width of the input."""
        return self.encoder.channels

    @property
    def profile(self) -> Profile | None:
        """The statistics of the training signals, if they are known."""
        if (stored := self.provenance.get("signals")) is not self._profile[0]:
            self._profile = stored, stored and Profile.from_plain(stored)
        return self._profile[1]

    def rest_rule(self, rate_hz: float) -> Rest | None:
        """Return how the resting level is followed at this rate. A held snapshot has none."""
        over_time = rate_hz and rate_hz != self.held_rate_hz(0)
        return self.profile.rest if self.profile and over_time else None

    def doubts(self) -> Doubts:
        """Return a watcher that compares signals with those of the training."""
        return Doubts(self.profile, self.provenance.get("data", {}).get("channel_names"))

    def columns(self) -> Columns:
        """Return a function that takes the model's channels from a DataFrame, by their names."""
        return Columns(self.provenance.get("data", {}), self.channels)

    def forward(
        self,
        signals: ArrayLike | Tensor,
        rate_hz: float | None = None,
        lengths: Sequence[int] | Tensor | None = None,
    ) -> Tensor:
        """Return the estimate for each trial, with a gradient. Noise is on in training mode only.

        Args:
            signals: [batch, time, channel], or [batch, channel] for a model trained on snapshots.
            rate_hz: the sampling rate. The default is the training data's.
            lengths: each trial's samples before its padding. The default is all.

        Returns:
            Logits [batch, class], positions in mm [batch, 2], or targets in their own unit,
            shaped as in the training data.
        """
        spec, signals = self.inputs, as_signals(self.columns()(signals))
        if signals.ndim == 2 and spec.trained_on_snapshots:
            signals = signals[:, None]
        if signals.ndim != 3 or not signals.numel():
            raise InputError(
                f"signals must be [batch, time, {self.channels}], not {list(signals.shape)}"
            )
        if rate_hz is None:
            is_snapshot = spec.trained_on_snapshots and signals.shape[1] == 1
            rate_hz = 0.0 if is_snapshot else spec.rate_hz or ASSUMED_RATE_HZ
        if lengths is not None and set(lengths := torch.as_tensor(lengths).tolist()) != {
            signals.shape[1]
        }:
            return self._forward_each(signals, self.held_rate_hz(rate_hz), lengths)
        return self._forward(signals, self.held_rate_hz(rate_hz))

    def _forward_each(self, signals: Tensor, rate_hz: float, lengths: Any) -> Tensor:
        batch, samples, _ = signals.shape
        if len(lengths) != batch or not 1 <= min(lengths) <= max(lengths) <= samples:
            raise InputError(f"`lengths` must be {batch} numbers from 1 to {samples}")
        trials = zip(signals.split(1), lengths, strict=True)
        return pad_sequence([self._forward(x[:, :n], rate_hz)[0] for x, n in trials], True)

    def _forward(self, signals: Tensor, rate_hz: float) -> Tensor:
        readout, keys = self.readout, None
        if self.training:
            self.constrain_in_own_loop()
            keys = noise_keys(int(torch.randint(2**31, ())), range(len(signals)))
        activity, state = self.run(
            signals,
            rate_hz=rate_hz,
            check_range=not self.training,  # augmented signals may be anything
            rest="fixed" if self.training else "follow",
            noise_keys=keys,
            bin_steps=None if readout.reads_spike_times else readout.bin_steps,
            observe=list(readout.populations),
        )
        counts, outputs = readout.side_by_side(activity.counts), readout.outputs
        if not activity.state.step:
            raise InputError(f"{signals.shape[1]} samples are too few for one estimate")
        bins = torch.arange(1, counts.shape[1] + 1, device=counts.device).expand(len(counts), -1)
        bins = bins[:, -1:] if outputs.per_trial else bins
        raw = readout(counts, bins if outputs.per_trial else None)
        estimates = outputs.finished(raw, readout.bin_steps * bins[..., None].to(raw)).to(counts)
        steps = self.steps_after(torch.arange(1, state.samples + 1), rate_hz)
        return outputs.shaped(estimates, -(-steps // readout.bin_steps))

    def steps_after(self, samples: Any, rate_hz: float) -> Any:
        """Return how many steps the network has taken after `samples`, a number or a tensor."""
        resampler = Resampler(self.inputs, rate_hz)
        given = resampler.given_after(samples)
        if self.inputs.encoded_frame:
            resampler = self._into_steps(resampler.rate_hz)
            given = resampler.given_after(given)
        steps, per = self.hold(resampler.rate_hz).steps_per_sample.as_integer_ratio()
        return -(-given * steps // per)

    def samples_for_next_step(self, samples: int, rate_hz: float) -> int:
        """Return a number of samples below which the network does no more than after `samples`."""
        due = self.steps_after(samples, rate_hz) + self.inputs.encoded_frame
        resampler = Resampler(self.inputs, rate_hz)
        clock_hz = rate_hz if resampler.changes_rate else resampler.rate_hz
        return int((due * self.network.graph.dt_ms / 1000 - 1 / resampler.rate_hz) * clock_hz) + 1

    def run(
        self,
        signals: Tensor,
        state: ModelState | None = None,
        *,
        rate_hz: float,
        check_range: bool = True,
        rest: RestMode = "follow",
        **options: Any,
    ) -> tuple[Activity, ModelState]:
        """Return the network's activity for [batch, time, channel] signals, and the new state.

        `state` is where an earlier call stopped, and `options` are those of `Network`.
        """
        signals, state = self.admit(signals, state or ModelState(), rate_hz, check_range, rest)
        network, inputs, sample_of_step, state = self.drive(signals, state, rate_hz)
        activity = network(inputs, state.network, sample_of_step=sample_of_step, **options)
        return activity, state._replace(network=activity.state)

    def admit(
        self,
        signals: Tensor,
        state: ModelState,
        rate_hz: float,
        check_range: bool = True,
        rest: RestMode = "fixed",
    ) -> tuple[Tensor, ModelState]:
        """Check [batch, time, channel] signals, and return them without their offset and drift."""
        if self.are_afferent_spikes(signals):
            if rate_hz != (step_hz := 1000 / self.network.graph.dt_ms):
                raise InputError(
                    f"afferent spikes must be sampled at {step_hz:g} Hz, not {rate_hz:g} Hz"
                )
            return signals, state
        check_channels(signals, self.encoder)
        # Values on a GPU are not looked at while training, for which the host would have to wait.
        look = signals.numel() and (signals.is_cpu or not self.training)
        if look and not self.encoder.mends_losses:
            check_finite(signals, state.samples)
        if self.inputs.removes_offset and signals.shape[1]:
            offset = signals[:, :1].clone() if state.offset is None else state.offset
            signals, state = signals - offset, state._replace(offset=offset)
        if rest != "fixed" and signals.numel() and (rule := self.rest_rule(rate_hz)):
            signals, followed = rule.run(signals, state.rest, rate_hz, rest)
            state = state._replace(rest=followed)
        if look and check_range:
            self.encoder.check_range(self.encoder.rounded(signals.detach()), state.samples)
        return signals, state

    def are_afferent_spikes(self, signals: Tensor) -> bool:
        """Return whether these are recorded spikes [..., afferent], which bypass the encoder."""
        fits = signals.shape[-1] == self.encoder.afferents != self.channels
        may = self.encoder.takes_afferent_spikes
        return may and fits and bool(((signals == 0) | (signals == 1)).all())

    def drive(
        self, signals: Tensor, state: ModelState, rate_hz: float
    ) -> tuple[Network, dict[str, Tensor], Tensor, ModelState]:
        """Encode admitted signals. Return the network, its input, each step's sample and state."""
        resampler, before = Resampler(self.inputs, rate_hz), state.samples
        usual = math.isclose(rate_hz, self.inputs.rate_hz or 0, rel_tol=SAME_RATE)
        if resampler.changes_rate and not (
            usual or self.inputs.counts or self.inputs.trained_on_snapshots
        ):
            self.warn_once(
                f"the model was trained at {self.inputs.rate_hz or resampler.rate_hz:g} Hz, so "
                f"these {rate_hz:g} Hz signals are resampled to that, by taking the newest sample"
            )
        values, waiting = resampler.run(signals, before, state.waiting)
        state = state._replace(samples=before + signals.shape[1], waiting=waiting)
        network, population = self.network, self.inputs.population
        if signals.shape[2] != self.channels:
            network = network.played(population)
        elif values.shape[1]:
            values, carried = self.encoder.run(values, state.encoder, resampler.rate_hz)
            state = state._replace(encoder=carried)
        else:
            values = values.new_zeros(len(values), 0, self.encoder.afferents)
        before = resampler.given_after(before)
        if self.inputs.encoded_frame:
            resampler = self._into_steps(resampler.rate_hz)
            values, waiting = resampler.run(values, before, state.encoded)
            state, before = state._replace(encoded=waiting), resampler.given_after(before)
        sample_of_step = self.hold(resampler.rate_hz).sample_of_step(values.shape[1], before)
        return network, {population: values}, sample_of_step, state

    def _into_steps(self, rate_hz: float) -> Resampler:
        step_hz, frame = 1000 / self.network.graph.dt_ms, self.inputs.encoded_frame
        return Resampler(InputSpec(encoder_rate_hz=step_hz, counts=True, frame=frame), rate_hz)

    def held_rate_hz(self, rate_hz: float) -> float:
        """Return the rate itself or, for 0, the rate at which a sample lasts as a snapshot does."""
        return (
            1000 / self.inputs.snapshot_ms if self.inputs.snapshot_ms and not rate_hz else rate_hz
        )

    def hold(self, rate_hz: float) -> SampleHold:
        """Return how samples at this rate meet the network's steps. 0 stands for a snapshot."""
        return SampleHold(self.held_rate_hz(rate_hz), self.network.graph.dt_ms)

    def constrain(self) -> None:
        """Bring the weights back within their signs and bounds."""
        self.network.constrain()

    def constrain_in_own_loop(self) -> None:
        """Undo what a user's own optimiser did against the limits, now and when training ends."""
        self.constrain()
        self._in_own_loop = True

    def train(self, mode: bool = True) -> Self:
        if self._in_own_loop and not mode:
            self.constrain()
            self._in_own_loop = False
        return super().train(mode)

    def warn_once(self, message: str, topic: str = "") -> None:
        """Log a warning, unless this model has already given one on the topic."""
        if (topic := topic or message) not in self._warned_of:
            self._warned_of.add(topic)
            log.warning(message)


def _use_stored_names(model: Pipeline, tensors: dict[str, Any], prefix: str, _: Any) -> None:
    for own, stored in model.readout.stored_names.items():
        tensors[prefix + stored] = tensors.pop(f"{prefix}readout.{own}")


def _use_own_names(model: Pipeline, tensors: dict[str, Any], prefix: str, *_: Any) -> None:
    for own, stored in model.readout.stored_names.items():
        if prefix + stored in tensors:
            tensors[f"{prefix}readout.{own}"] = tensors.pop(prefix + stored)
