"""Classify a slide as its samples arrive. Prediction and evaluation run through here too."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.encoders import SampleHold
from zoo.models.recorder import Recorder
from zoo.models.texture.settings import INPUT
from zoo.models.texture.signals import as_samples
from zoo.network import NetworkState, Spikes, noise_keys

if TYPE_CHECKING:
    from zoo.models.texture.classifier import TextureClassifier

SAME_RATE = 0.05  # rates this close are one sensor's, on two clocks

_PIECE_SAMPLES = 4096  # bounds the memory of a long chunk
_IMPLAUSIBLE = 25.0  # signals this many times the largest seen in training are in another unit


class Texture(NamedTuple):
    trial: int
    label: str
    confidence: float  # the readout's probability of that label


class TextureStream:
    """`push` chunks of any length; each returns the answer from all samples so far."""

    def __init__(
        self,
        model: "TextureClassifier",
        rate_hz: float,
        seed: int = 0,
        noise: bool = True,
        trial: int = 0,
        record: bool = False,
        check_range: bool = True,
    ) -> None:
        self._model, self._trial = model, trial
        self._recorder, self._check_range = Recorder(record), check_range
        self._keys = noise_keys(seed, [trial]) if noise else None
        same = math.isclose(rate_hz, model.rate_hz, rel_tol=SAME_RATE)
        self._resample = SampleHold(model.rate_hz if same else rate_hz, 1000 / model.rate_hz)
        self._received = 0
        self._offset: Tensor | None = None
        self._past: Tensor | None = None
        self._state: NetworkState | None = None
        self._counts = torch.zeros(len(model.readout.weights), dtype=torch.float64)

    @torch.no_grad()
    def push(self, chunk: ArrayLike | Tensor) -> Texture | None:
        """`chunk` is [time, channel]. There is no answer before the first sample."""
        self.trace(chunk)
        if self._state is None:
            return None
        steps = self._counts.new_tensor(self._state.step)
        confidence, best = self._model.logits(self._counts, steps).softmax(0).max(0)
        return Texture(self._trial, self._model.classes[int(best)], float(confidence))

    @torch.no_grad()
    def trace(self, chunk: ArrayLike | Tensor) -> Tensor:
        """Like `push`, but returns the logits after each sample at the model's rate."""
        model = self._model
        samples = as_samples(chunk, model.channels)
        nothing = samples.new_zeros(0, len(model.classes))
        if not len(samples):
            return nothing
        offset = samples[0] * model.removes_offset if self._offset is None else self._offset
        samples = (samples - offset).float()  # as the training data was rounded
        if self._check_range:
            self._refuse_another_unit(samples)
        taken = self._resample.sample_of_step(len(samples), self._received)
        self._offset, self._received = offset, self._received + len(samples)
        pieces = taken.split(_PIECE_SAMPLES) if len(taken) else ()
        return torch.cat([nothing, *(self._run(samples[piece]) for piece in pieces)])

    def recorded_spikes(self) -> dict[str, Spikes]:
        return self._recorder.joined()

    def _refuse_another_unit(self, samples: Tensor) -> None:
        encoder = self._model.encoder
        departures = (samples - encoder.baseline.cpu()).abs() * encoder.scale[0].isfinite().cpu()
        if (peak := float(departures.max())) > _IMPLAUSIBLE * float(encoder.largest):
            sample, channel = divmod(int(departures.argmax()), encoder.channels)
            raise InputError(
                f"trial {self._trial}, sample {self._received + sample}, channel {channel} "
                f"(from 0) is {peak:.4g} from its usual level, but the model's training signals "
                f"stay within {float(encoder.largest):.4g}. Is it another unit, or another sensor?"
            )

    def _run(self, samples: Tensor) -> Tensor:
        model, encoder = self._model, self._model.encoder
        # In float64 the currents, once rounded, do not depend on how the stream is cut.
        samples = samples.to(model.device, torch.float64)
        known = (
            encoder.with_past(samples) if self._past is None else torch.cat([self._past, samples])
        )
        self._past = known[-encoder.memory :]
        before, each = self._state.step if self._state else 0, model.settings.steps_per_sample
        read = model.settings.readout.populations
        counts, spikes, self._state = model.network(
            {INPUT: encoder(encoder.features(known))[None]},
            self._state,
            sample_of_step=torch.arange(len(samples) * each) // each,
            noise_keys=self._keys,
            bin_steps=each,
            observe=None if self._recorder.enabled else read,
            record=self._recorder.enabled,
        )
        self._recorder.add(spikes, before)
        own = torch.cat([counts[name][0] for name in read], 1).cpu().double()
        so_far = self._counts + own.cumsum(0)
        self._counts = so_far[-1].clone()
        steps = before + each * torch.arange(1, len(samples) + 1, dtype=torch.float64)
        return model.logits(so_far, steps[:, None])
