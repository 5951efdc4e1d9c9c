"""A contact lies at the mean place of the map's spikes (da Costa et al. 2025, eq. 17)."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from _somatozoo.settings import Settings
from zoo.readouts.base import State
from zoo.readouts.outputs import Contact
from zoo.readouts.skin_map import MapDecoder, SkinMap

WindowMs = Annotated[float, Field(ge=10, le=1e6)]


class CentroidDecoding(Settings):
    window_ms: WindowMs = 1000.0  # of the sliding estimate
    stride_ms: Annotated[float, Field(ge=1, le=1e6)] = 100.0
    bridge_ms: PositiveFloat = 500.0  # a silence this long ends a contact
    min_spikes: PositiveInt = 1  # in a contact; the paper's presses are already cut out


class Estimate(NamedTuple):
    """From the spikes of one window."""

    start_s: float
    end_s: float
    x_mm: float
    y_mm: float
    spikes: int


def centroid_mm(neuron: np.ndarray, centres_mm: np.ndarray) -> np.ndarray:
    """Return the mean place [1, 2] of the neuron of each spike, or [0, 2] if there is none."""
    return centres_mm[neuron].mean(0, keepdims=True) if len(neuron) else np.zeros((0, 2))


class CentroidDecoder(MapDecoder):
    """Keeps one window's spikes. `estimates` are the sliding windows that the last chunk ended.

    A silent window gives no estimate.
    """

    def __init__(
        self, settings: CentroidDecoding, centres_mm: np.ndarray, dt_ms: float, trial: int = 0
    ) -> None:
        super().__init__()
        self.estimates: list[Estimate] = []
        self._centres_mm, self._dt_s, self._trial = centres_mm, dt_ms / 1000, trial
        self._min_spikes = settings.min_spikes
        self._window, self._stride, self._bridge = (
            max(round(length_ms / dt_ms), 1)
            for length_ms in (settings.window_ms, settings.stride_ms, settings.bridge_ms)
        )
        self._steps = 0
        self._recent = np.zeros((2, 0), np.int64)  # steps and neurons
        # The contact in progress. Whole counts, so that chunking cannot change a rounding.
        self._first = self._last = 0
        self._counts = np.zeros(len(centres_mm), np.int64)

    def begin_chunk(self) -> None:
        self.estimates = []

    def push(self, step: np.ndarray, neuron: np.ndarray, steps: int) -> list[Contact]:
        step, start = step + self._steps, self._steps
        self._steps += steps
        self.estimates += self._slide(step, neuron, start)
        return self._follow_contacts(step, neuron)

    @property
    def touching(self) -> list[Contact]:
        if (spikes := self._counts.sum()) < self._min_spikes:
            return []
        x_mm, y_mm = (self._counts @ self._centres_mm / spikes).tolist()
        times_s = self._first * self._dt_s, (self._last + 1) * self._dt_s
        return [Contact(self._trial, *times_s, x_mm, y_mm)]

    def _follow_contacts(self, step: np.ndarray, neuron: np.ndarray) -> list[Contact]:
        ended = []
        silences = np.flatnonzero(np.diff(step) > self._bridge) + 1
        for steps, neurons in zip(
            np.split(step, silences), np.split(neuron, silences), strict=True
        ):
            if len(steps):
                ended += self._end_if_silent(until=steps[0])
                self._first = self._first if self._counts.any() else int(steps[0])
                self._last = int(steps[-1])
                self._counts += np.bincount(neurons, minlength=len(self._counts))
        return ended + self._end_if_silent(until=self._steps)

    def _end_if_silent(self, until: int) -> list[Contact]:
        if until - self._last <= self._bridge:
            return []
        ended = self.touching
        self._counts[:] = 0
        return ended

    def _slide(self, step: np.ndarray, neuron: np.ndarray, start: int) -> list[Estimate]:
        recent = np.concatenate([self._recent, [step, neuron]], 1)
        estimates = []
        for end in range((start // self._stride + 1) * self._stride, self._steps + 1, self._stride):
            inside = recent[1, slice(*np.searchsorted(recent[0], [end - self._window, end]))]
            times_s = max(end - self._window, 0) * self._dt_s, end * self._dt_s
            for x_mm, y_mm in centroid_mm(inside, self._centres_mm).tolist():
                estimates.append(Estimate(*times_s, x_mm, y_mm, len(inside)))
        self._recent = recent[:, recent[0] >= self._steps - self._window]
        return estimates


class CentroidMap(SkinMap):
    """The map of the cuneate neurons' receptive fields."""

    decoder_options = ("window_ms", "stride_ms", "bridge_ms", "min_spikes")
    stored_names: ClassVar[Mapping[str, str]] = {"positions_mm": "centres_mm"}

    def __init__(self, neurons: int, decoding: CentroidDecoding, dt_ms: float) -> None:
        super().__init__(decoding, neurons, dt_ms)
        numbers = ("steps", "spikes", "first_step", "last_step")
        self.state_widths = dict.fromkeys(numbers, 1) | {"sum_mm": 2}

    def decoder(self, trial: int = 0, **options: Any) -> CentroidDecoder:
        settings = CentroidDecoding.parse(self.settings.model_dump() | options)
        return CentroidDecoder(
            settings, self.positions_mm.cpu().double().numpy(), self.dt_ms, trial
        )

    def step(self, counts: Tensor, state: State) -> tuple[Tensor, State]:
        """Advance the decoder's contacts by one step."""
        now, fired = state["steps"], counts.sum(1, True)
        last_step = torch.where(fired > 0, now, state["last_step"])
        alive = now - last_step < max(round(self.settings.bridge_ms / self.dt_ms), 1)
        state = {
            "steps": now + 1,
            "spikes": (state["spikes"] + fired) * alive,
            "first_step": torch.where(state["spikes"] > 0, state["first_step"], now),
            "last_step": last_step,
            "sum_mm": (state["sum_mm"] + counts @ self.positions_mm.to(counts)) * alive,
        }
        enough = state["spikes"] >= self.settings.min_spikes
        return self.contact_in_progress(enough, state, state["sum_mm"] / state["spikes"]), state
