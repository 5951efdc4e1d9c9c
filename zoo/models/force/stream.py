"""Run a force model on spikes as they arrive."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.encoders import SampleHold
from zoo.models.force.settings import INPUT
from zoo.models.force.trials import FRAME_S, MOST_SPIKES_PER_STEP, Trial
from zoo.models.recorder import Recorder
from zoo.network import NetworkState, Spikes, noise_keys
from zoo.readouts.force import FRAME_MS, ForceSample

if TYPE_CHECKING:
    from zoo.models.force.decoder import ForceDecoder

_BLOCK_FRAMES = 400  # a long recording is run in blocks, so that memory stays bounded


class Frames:
    """One trial through network and readout, some whole frames at a time."""

    def __init__(
        self, model: "ForceDecoder", trial: int, seed: int, noise: bool, record: bool = False
    ) -> None:
        self._model, self._trial, self._recorder = model, trial, Recorder(record)
        self._keys = noise_keys(seed, [trial]) if noise else None
        self._state: NetworkState | None = None
        self._last_hz: dict[str, Tensor] = {}
        self.done = 0

    @torch.no_grad()
    def advance(self, counts: Tensor) -> np.ndarray:
        """From [step, unit] counts to [frame, finger] %MVC."""
        model, first_step = self._model, self._state.step if self._state else 0
        binned, spikes, self._state = model.network(
            {INPUT: counts[None]},
            self._state,
            noise_keys=self._keys,
            bin_steps=model.settings.frame_steps,
            observe=None if self._recorder.enabled else model.directions,
            record=self._recorder.enabled,
        )
        self._recorder.add(spikes, first_step)
        rates_hz = {
            name: model.readout.rate_hz(binned[name], self._last_hz.get(name))
            for name in model.directions
        }
        self._last_hz = {name: rate_hz[:, -1] for name, rate_hz in rates_hz.items()}
        self.done += len(counts) // model.settings.frame_steps
        return model.readout.force_pct_mvc(rates_hz)[0].cpu().numpy()

    def run(self, trial: Trial) -> np.ndarray:
        """The force, [frame, finger], of a whole trial."""
        dt_ms, blocks = self._model.network.graph.dt_ms, [np.zeros((0, len(self._model.fingers)))]
        while frames := min(trial.frames - self.done, _BLOCK_FRAMES):
            blocks.append(self.advance(trial.counts(dt_ms, self.done * FRAME_S, frames)))
        return np.concatenate(blocks)

    def rows(self, force: np.ndarray) -> list[ForceSample]:
        """The newest frames' force as records."""
        return [
            ForceSample(self._trial, frame * FRAME_MS / 1000, finger, value + 0.0)  # never -0.0
            for frame, values in enumerate(force.tolist(), self.done - len(force) + 1)
            for finger, value in zip(self._model.fingers, values, strict=True)
        ]

    @property
    def spikes(self) -> dict[str, Spikes]:
        return self._recorder.joined()


class ForceStream:
    """Made by `ForceDecoder.stream`. Any cutting into chunks gives the rows of one call."""

    def __init__(
        self, model: "ForceDecoder", rate_hz: float, seed: int, noise: bool, trial: int = 0
    ) -> None:
        self._model = model
        self._ratio = SampleHold(rate_hz, model.network.graph.dt_ms).steps_per_sample
        self._frames = Frames(model, trial, seed, noise)
        self._samples = 0
        self._waiting = np.zeros((0, 3), np.int64)  # (step, unit, count) in unfinished frames

    def push(self, chunk: ArrayLike | Tensor) -> list[ForceSample]:
        """Take [time, unit] spike counts, or one [unit] sample.

        Returns the force of each finger at every 50 ms mark that the chunk passed. A chunk
        that is refused leaves the stream as it was.
        """
        counts = self._checked(chunk)
        sample, unit = counts.nonzero()
        step = (self._samples + sample) * self._ratio.numerator // self._ratio.denominator
        arrived = np.stack([step, unit, counts[sample, unit].astype(np.int64)], 1)
        self._waiting = np.concatenate([self._waiting, arrived])
        self._samples += len(counts)

        rows, frame_steps = [], self._model.settings.frame_steps
        complete = int(self._samples * self._ratio / frame_steps)
        while frames := min(complete - self._frames.done, _BLOCK_FRAMES):
            start, steps = self._frames.done * frame_steps, frames * frame_steps
            due = np.searchsorted(self._waiting[:, 0], start + steps)
            (step, unit, count), self._waiting = self._waiting[:due].T, self._waiting[due:]
            block = np.zeros((steps, self._model.channels), np.float32)
            np.add.at(block, (step - start, unit), count)
            force = self._frames.advance(torch.from_numpy(block.clip(max=MOST_SPIKES_PER_STEP)))
            rows += self._frames.rows(force)
        return rows

    def _checked(self, chunk: ArrayLike | Tensor) -> np.ndarray:
        counts, units = as_counts(chunk), self._model.channels
        if counts.ndim == 1:
            counts = counts[:, None] if units == 1 else counts[None]
        if counts.ndim != 2 or counts.shape[1] != units:
            raise InputError(
                f"this model was trained on {units} motor units, so it takes spike counts "
                f"[time, {units}], not {list(counts.shape)}"
            )
        if not (
            (counts >= 0) & (counts <= MOST_SPIKES_PER_STEP) & (counts == counts.round())
        ).all():
            raise InputError(
                f"spike counts must be whole numbers from 0 to {MOST_SPIKES_PER_STEP}, "
                "not rates, times or NaN"
            )
        return counts


def as_counts(values: ArrayLike | Tensor) -> np.ndarray:
    try:
        plain = values.detach().cpu().float() if isinstance(values, Tensor) else values
        return np.asarray(plain, dtype=np.float32)
    except (TypeError, ValueError):
        raise InputError("spike counts must be a rectangular array of numbers") from None
