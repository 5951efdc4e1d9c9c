"""Run a cuneate model on a recording as it arrives."""

from typing import TYPE_CHECKING

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from zoo.encoders import SampleHold
from zoo.learning.calcium import DT_MS
from zoo.models.inputs import read_chunk
from zoo.models.recorder import Recorder
from zoo.models.skin.settings import INPUT, OUTPUT
from zoo.network import NetworkState, Spikes
from zoo.readouts import Contact
from zoo.readouts.centroid import CentroidDecoder, CentroidDecoding, Estimate

if TYPE_CHECKING:
    from zoo.models.cuneate.nucleus import CuneateNucleus

_BLOCK_STEPS = 5000  # a long chunk is run in blocks, so that memory stays bounded


class CuneateStream:
    """Made by `CuneateNucleus.stream`. However a recording is cut, `contacts` equals `predict`.

    `estimates` holds the sliding windows that ended during the last `push`.
    """

    def __init__(
        self,
        model: "CuneateNucleus",
        rate_hz: float,
        decoding: CentroidDecoding,
        trial: int = 0,
        record: bool = False,
    ) -> None:
        self._model, self._rate_hz, self._hold = model, rate_hz, SampleHold(rate_hz, DT_MS)
        centres_mm = model.centres_mm.cpu().double().numpy()
        self._decoder = CentroidDecoder(decoding, centres_mm, DT_MS, trial)
        self._state: NetworkState | None = None
        self._previous: Tensor | None = None
        self._offset: Tensor | None = None
        self._samples = 0
        self._ended: list[Contact] = []
        self._recorder = Recorder(record)
        self.estimates: list[Estimate] = []

    @torch.no_grad()
    def push(self, chunk: ArrayLike | Tensor) -> list[Contact]:
        """Take [time, channel] samples, or one [channel] sample.

        Returns the contacts that ended during the chunk and the one in progress.
        A chunk that is refused leaves the stream as it was.
        """
        signals, offset = read_chunk(
            chunk, self._model.channels, self._model.removes_offset, self._offset
        )
        signals = signals.to(self._model.centres_mm)
        network, inputs = self._model.drive(signals, self._rate_hz, self._previous)
        self._offset = offset
        already, self.estimates = len(self._ended), []
        for part in inputs.split(max(int(_BLOCK_STEPS / self._hold.steps_per_sample), 1)):
            first_step = self._hold.steps(self._samples)
            steps = self._hold.sample_of_step(len(part), after=self._samples)
            _, spikes, self._state = network(
                {INPUT: part[None]}, self._state, sample_of_step=steps, record=True
            )
            self._samples += len(part)
            self._recorder.add(spikes, first_step)
            _, step, neuron = (each.cpu().numpy() for each in spikes[OUTPUT])
            contacts, estimates = self._decoder.push(step, neuron, len(steps))
            self._ended += contacts
            self.estimates += estimates
        if len(signals):
            self._previous = signals[-1:].clone()
        return self._ended[already:] + self.touching

    @property
    def touching(self) -> list[Contact]:
        """The contact in progress, if any."""
        return self._decoder.touching

    @property
    def contacts(self) -> list[Contact]:
        """Every contact so far."""
        return self._ended + self.touching

    def recorded_spikes(self) -> dict[str, Spikes]:
        return self._recorder.joined()
