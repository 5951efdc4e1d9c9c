"""Run a skin model on a recording as it arrives."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.encoders import SampleHold
from zoo.models.recorder import Recorder
from zoo.models.skin.settings import INPUT, OUTPUT
from zoo.network import NetworkState, Spikes, noise_keys
from zoo.readouts import Contact

if TYPE_CHECKING:
    from zoo.models.skin.localiser import SkinLocaliser

_BLOCK_STEPS = 20_000  # a long chunk is run in blocks, so that memory stays bounded


def as_signals(values: ArrayLike | Tensor) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach()
    try:
        return torch.from_numpy(np.array(values, dtype=float, order="C"))
    except (TypeError, ValueError):
        raise InputError("signals must be a rectangular array of numbers") from None


def read_chunk(
    chunk: ArrayLike | Tensor, channels: int, removes_offset: bool, offset: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """A chunk as [time, channel], and the stream's first sample if that is subtracted from it.

    The stream keeps the new offset only once the chunk has passed its model's checks.
    """
    signals = as_signals(chunk)
    if signals.ndim not in (1, 2):
        raise InputError(f"a chunk must be [time, channel]; it is {list(signals.shape)}")
    signals = torch.atleast_2d(signals)
    if removes_offset and len(signals) and signals.shape[1] == channels:
        offset = signals[0].double().clone() if offset is None else offset
        signals = signals - offset
    return signals, offset


class SkinStream:
    """Made by `SkinLocaliser.stream`. The model itself stays without state.

    However a recording is cut into chunks, `contacts` ends up equal to
    `model.predict` of the whole of it.
    """

    def __init__(
        self,
        model: "SkinLocaliser",
        rate_hz: float,
        seed: int,
        noise: bool,
        multitouch: bool,
        trial: int = 0,
        record: bool = False,
    ) -> None:
        self._model = model
        self._hold = SampleHold(rate_hz, model.network.graph.dt_ms)
        self._keys = noise_keys(seed, [trial]) if noise else None
        self._decoder = model.decoder(multitouch, trial)
        self._state: NetworkState | None = None
        self._samples = 0
        self._offset: Tensor | None = None  # the first sample, if the model subtracts it
        self._ended: list[Contact] = []
        self._recorder = Recorder(record)

    @torch.no_grad()
    def push(self, chunk: ArrayLike | Tensor) -> list[Contact]:
        """Take [time, channel] samples, or one [channel] sample.

        Returns the contacts that ended during the chunk and those still in
        progress. A contact keeps its `start_s` from one call to the next. A
        chunk that is refused leaves the stream as it was.
        """
        signals, offset = read_chunk(
            chunk, self._model.channels, self._model.removes_offset, self._offset
        )
        signals = signals.to(self._model.encoder.baseline)
        self._model.encoder.check(signals)
        self._offset = offset
        block = max(int(_BLOCK_STEPS / self._hold.steps_per_sample), 1)
        ended = [contact for part in signals.split(block) for contact in self._advance(part)]
        self._ended += ended
        return sorted(ended + self.touching)

    @property
    def touching(self) -> list[Contact]:
        """The contacts in progress."""
        return self._decoder.touching

    @property
    def contacts(self) -> list[Contact]:
        """Every contact so far."""
        return sorted(self._ended + self.touching)

    def _advance(self, signals: Tensor) -> list[Contact]:
        first_step = self._hold.steps(self._samples)
        sample_of_step = self._hold.sample_of_step(len(signals), after=self._samples)
        _, spikes, self._state = self._model.network(
            {INPUT: self._model.encoder(signals[None])},
            self._state,
            sample_of_step=sample_of_step,
            noise_keys=self._keys,
            observe=None if self._recorder.enabled else [OUTPUT],
            record=True,
        )
        self._samples += len(signals)
        self._recorder.add(spikes, first_step)
        _, step, neuron = (each.cpu().numpy() for each in spikes[OUTPUT])
        return self._decoder.push(step, neuron, len(sample_of_step))

    def recorded_spikes(self) -> dict[str, Spikes]:
        return self._recorder.joined()
