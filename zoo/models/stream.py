"""Run a model on a recording as it arrives."""

import logging
import math
from collections.abc import Iterator
from typing import Any, get_args

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from _somatozoo.errors import InputError, suggestion
from _somatozoo.events import Events
from zoo.models.checks import check_channels
from zoo.models.doubts import Doubts
from zoo.models.dropouts import Held, bridged
from zoo.models.inputs import Resampler, as_samples
from zoo.models.pipeline import ModelState, Pipeline
from zoo.models.rest import RestMode
from zoo.network import Spikes, noise_keys

log = logging.getLogger(__name__)

_BLOCK_STEPS = 20_000  # a long chunk is run in blocks, so that memory stays bounded
_QUIET_S = 60.0  # after a warning of damage, before the next


class Stream:
    """Made by `SpikingModel.stream`. However a recording is cut, it gives the records of `predict`.

    What its decoder offers can be read from the stream, such as a skin's `contacts` and
    `touching`, or the `estimates` of the last chunk.
    """

    def __init__(
        self,
        model: Pipeline,
        rate_hz: float,
        *,
        seed: int = 0,
        noise: bool = True,
        trial: int = 0,
        record: bool = False,
        check_range: bool = True,
        rest: RestMode = "follow",
        doubts: Doubts | None = None,
        **options: Any,
    ) -> None:
        """`options` are the decoder's. With `record`, every population's spikes are kept.

        Whoever gives `doubts` also asks it for its warnings. Without `check_range` there are none.
        """
        if rest not in get_args(RestMode):
            raise InputError(
                f"rest cannot be {rest!r}. {suggestion(str(rest), get_args(RestMode))}"
            )
        if rest == "start" and not model.rest_rule(rate_hz):
            raise InputError(
                "this model knows no resting level, so it cannot take one from the start; "
                "train it on presses with some rest before them, or with --data.remove_offset true"
            )
        known = model.readout.decoder_options
        for name in (name for name in options if name not in known):
            hint = suggestion(name, ("seed", "noise", "rest", *known))
            raise InputError(f"this model has no option '{name}'. {hint}")
        self.decoder = model.readout.decoder(
            trial, **{k: options[k] for k in known if k in options}
        )
        self._model, self._rate_hz, self._check_range = model, rate_hz, check_range
        resampler = Resampler(model.inputs, rate_hz)  # refuses a rate that is none
        if not resampler.changes_rate:
            self.decoder.clock = resampler.rate_hz / rate_hz
        self._block = max(int(_BLOCK_STEPS / model.hold(rate_hz).steps_per_sample), 1)
        self._keys = noise_keys(seed, [trial]) if noise else None
        self._state, self._held, self._rest, self._columns = (
            ModelState(),
            Held(),
            rest,
            model.columns(),
        )
        self._warns_by_itself, self._next_damage_warning = doubts is None, 0
        self.doubts = doubts or (model.doubts() if check_range else Doubts(None))
        self._waiting: list[Tensor] = []
        self._waited = self._next_frame = 0  # samples from the start
        self._recorded: dict[str, list[Spikes]] | None = {} if record else None

    def __getattr__(self, name: str) -> Any:
        if name == "decoder" or name.startswith("_"):  # as while it is being copied
            raise AttributeError(name)
        return getattr(self.decoder, name)

    @property
    def steps(self) -> int:
        """The number of steps that the network has taken."""
        return self._state.network.step if self._state.network else 0

    def push(self, chunk: ArrayLike | Tensor | Events) -> Any:
        """Take [time, channel] samples, or one [channel] sample.

        Short losses (NaN) and stray values are bridged, with a warning. A chunk that is refused
        leaves the stream as it was.

        Returns:
            For a map of the skin, the contacts that ended during the chunk and those in progress,
            which lie where their touch is now.
            For a model with one answer a trial, that answer from all samples so far, or None
            before the first. For any other, the chunk's new records.
        """
        return self.decoder.answer(self.advance(chunk))

    def advance(self, chunk: ArrayLike | Tensor | Events) -> list[Any]:
        """Like `push`, but return only the records that the chunk finished."""
        pieces = self._pieces(chunk)
        if self._model.inputs.encoded_frame and not isinstance(chunk, Events):
            # Samples that can bring no record yet wait for those that can, which is far cheaper.
            check_channels(samples := next(pieces), self._model.encoder)
            self._waiting.append(samples.clone())
            if (waited := self._waited + len(samples)) < self._next_frame:
                self._waited = waited
                self.decoder.begin_chunk()
                return []
            pieces, self._waiting, self._waited = iter([torch.cat(self._waiting)]), [], waited
            self._next_frame = self._model.samples_for_next_step(waited, self._rate_hz)
        return self._advance(pieces)

    @torch.no_grad()
    def _advance(self, pieces: Iterator[Tensor]) -> list[Any]:
        finished = []
        for number, samples in enumerate(pieces):
            signals = self._admitted(samples)
            if not number:
                self.decoder.begin_chunk()
            for block in signals.split(self._block, 1):
                finished += self._run(block)
        return finished

    def _admitted(self, samples: Tensor) -> Tensor:
        model, state, given = self._model, self._state, samples
        if not model.are_afferent_spikes(samples):
            check_channels(samples, model.encoder)
        counts, reach = model.inputs.counts, model.encoder.plausible_reach
        # A snapshot has no neighbours from which to mend it.
        is_over_time = self._rate_hz != model.held_rate_hz(0) or self._held.last is not None
        if is_over_time and not model.encoder.mends_losses:
            values = (samples.float() if samples.dtype == torch.bfloat16 else samples).cpu().numpy()
            reach = reach if self._check_range and not counts else math.inf
            mended, held, damage = bridged(
                values, self._held, state.samples, self._rate_hz, reach, counts
            )
            given = samples if mended is values else torch.from_numpy(mended).to(samples)
        else:
            held, damage = self._held, ""
        signals, self._state = model.admit(
            given[None], state, self._rate_hz, self._check_range, self._rest
        )
        self._held = held
        if damage and state.samples >= self._next_damage_warning:
            log.warning("%s", damage)
            self.knows_of_damage()
        if self.doubts.take(signals[0].cpu().double().numpy()) and self._warns_by_itself:
            self.doubts.warn()
        return signals

    def knows_of_damage(self) -> None:
        """Give no warning of lost or stray samples for a while, as the user has had one."""
        self._next_damage_warning = self._state.samples + round(_QUIET_S * self._rate_hz)

    def _pieces(self, chunk: ArrayLike | Tensor | Events) -> Iterator[Tensor]:
        if not isinstance(chunk, Events):
            yield as_samples(self._columns(chunk), self._model.channels)
            return
        bins = chunk.bins(self._rate_hz)
        for first in range(0, bins, self._block):
            size = min(self._block, bins - first)
            yield torch.from_numpy(chunk.counts(self._rate_hz, size, first / self._rate_hz))

    def _run(self, signals: Tensor) -> list[Any]:
        network, inputs, sample_of_step, state = self._model.drive(
            signals, self._state, self._rate_hz
        )
        self._state, readout, recorded = state, self._model.readout, self._recorded
        if not len(sample_of_step):
            return []
        activity = network(
            inputs,
            state.network,
            sample_of_step=sample_of_step,
            noise_keys=self._keys,
            bin_steps=None if readout.reads_spike_times else readout.bin_steps,
            observe=list(readout.populations) if recorded is None else None,
            record=readout.reads_spike_times or recorded is not None,
        )
        self._state = state._replace(network=activity.state)
        if recorded is not None:
            first_step = activity.state.step - len(sample_of_step)
            for name, own in activity.spikes.items():
                recorded.setdefault(name, []).append(own._replace(step=own.step + first_step))
        return self.decoder.read(activity, len(sample_of_step))

    def recorded_spikes(self) -> dict[str, Spikes]:
        """Return each population's spikes, with steps counted from the start of the stream."""
        return {
            name: Spikes(*map(torch.cat, zip(*blocks, strict=True)))
            for name, blocks in (self._recorded or {}).items()
        }
