"""A trial of spike times and force, as the network and the loss take it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zoo.evaluation.force_baselines import features
from zoo.models.force.settings import Learning
from zoo.readouts.force import FRAME_MS

FRAME_S = FRAME_MS / 1000
WARM_UP_FRAMES = 10  # a window starts from rest, so its first half second is not scored
MOST_SPIKES_PER_STEP = 255


class Trial(NamedTuple):
    """One batch of the datamodule, with its units numbered as the model's."""

    number: int
    spike_times_s: np.ndarray  # sorted
    spike_units: np.ndarray
    units: int
    duration_s: float
    force_pct_mvc: np.ndarray  # [sample, finger]; no samples in an unlabelled trial
    force_rate_hz: float
    scored: np.ndarray  # [sample]: those that belong to this part of the split

    @classmethod
    def of(cls, batch: Mapping[str, Any], columns: np.ndarray, units: int) -> "Trial":
        """`columns` holds the model's number of each of the batch's units."""

        def array(name: str) -> np.ndarray:
            return torch.as_tensor(batch.get(name, ())).cpu().numpy()

        return cls(
            int(batch["trial"]),
            array("spike_times_s"),
            columns[array("spike_units")],
            units,
            float(batch["duration_s"]),
            array("force_pct_mvc"),
            float(batch.get("force_rate_hz", 0)),
            array("scored"),
        )

    @property
    def frames(self) -> int:
        return int(self.duration_s / FRAME_S + 1e-6)

    @property
    def frame_times_s(self) -> np.ndarray:
        """The end of each frame."""
        return np.arange(1, self.frames + 1) * FRAME_MS / 1000

    def labels(self, times_s: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The force [..., finger] at these times (default: each frame's end), and which count."""
        times_s = self.frame_times_s if times_s is None else times_s
        last = len(self.scored) - 1
        position = np.clip(times_s * self.force_rate_hz, 0, last)
        before = (position + 1e-6).astype(int)
        low, high = self.force_pct_mvc[before], self.force_pct_mvc[np.minimum(before + 1, last)]
        inside = (times_s > 0) & (times_s <= self.duration_s + 1e-6)
        return low + (position - before)[..., None] * (high - low), self.scored[before] & inside

    def counts(
        self, dt_ms: float, start_s: float = 0.0, frames: int | None = None, speed: float = 1.0
    ) -> Tensor:
        """[step, unit] spike counts of some frames (default: all), played at `speed`."""
        frames = self.frames if frames is None else frames
        steps = round(frames * FRAME_MS / dt_ms)
        bounds_s = start_s - FRAME_S, start_s + (frames + 1) * FRAME_S * speed
        near = slice(*np.searchsorted(self.spike_times_s, bounds_s))
        # The margin keeps a time such as 0.003 s, which floats cannot hold, in its own step.
        step = np.floor((self.spike_times_s[near] - start_s) * (1000 / dt_ms / speed) + 1e-6)
        inside = (step >= 0) & (step < steps)
        counts = np.zeros((steps, self.units), np.float32)
        np.add.at(counts, (step[inside].astype(int), self.spike_units[near][inside]), 1)
        return torch.from_numpy(counts)

    def baseline_features(self) -> np.ndarray:
        return features(self.spike_times_s, self.spike_units, self.frames, self.units)


class Windows(NamedTuple):
    counts: Tensor  # [window, step, unit]
    force_pct_mvc: Tensor  # [window, frame, finger]
    scored: Tensor  # [window, frame]


def draw_windows(
    trial: Trial, number: int, learning: Learning, dt_ms: float, random: np.random.Generator
) -> Windows:
    """Windows spread evenly over the trial, each at a speed of its own and short of some units."""
    frames = round(learning.window_s / FRAME_S)
    speeds = (1 + learning.rate_jitter) ** random.uniform(-1, 1, number)
    # The scored part of a window may hang over either end, or the ends would be seen too rarely.
    middles_s = (np.arange(number) + random.random(number)) / number * trial.duration_s
    starts_s = middles_s - speeds * (frames + WARM_UP_FRAMES) / 2 * FRAME_S
    played = zip(starts_s, speeds, strict=True)
    counts = torch.stack([trial.counts(dt_ms, start_s, frames, speed) for start_s, speed in played])
    if learning.unit_dropout:
        counts *= torch.from_numpy(random.random((number, 1, trial.units)) >= learning.unit_dropout)
    times_s = starts_s[:, None] + speeds[:, None] * np.arange(1, frames + 1) * FRAME_S
    force, scored = trial.labels(times_s)
    scored[:, :WARM_UP_FRAMES] = False
    return Windows(counts, torch.from_numpy(force).float(), torch.from_numpy(scored))
