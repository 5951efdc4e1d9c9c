"""A contraction's spike times and force, as the network and the loss take them."""

from typing import Annotated, NamedTuple

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from _somatozoo.events import Events
from _somatozoo.settings import Settings
from zoo.readouts.force import FRAME_MS, FRAME_S


class ForceLearning(Settings):
    """Each update sees random windows of a trial, altered as units alter between contractions."""

    left_out_at_default = ("warm_up_s",)

    window_s: Annotated[float, Field(ge=1, le=60)] = 2.5  # `data.batch_size` windows make an update
    # A window starts from rest, so this much of it is not scored.
    warm_up_s: Annotated[float, Field(ge=0, le=30)] = 0.5
    # A window is played up to this much faster or slower, which shifts rates but not force.
    rate_jitter: Annotated[float, Field(ge=0, le=1)] = 0.15
    # The share of units that a window lacks.
    unit_dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0


class Contraction(NamedTuple):
    """One trial, with its units and fingers numbered as the model's."""

    number: int
    spikes: Events
    duration_s: float
    force_pct_mvc: np.ndarray  # [sample, finger]
    force_rate_hz: float
    scored: np.ndarray  # [sample]: those that belong to this part of the split

    @property
    def frames(self) -> int:
        return int(self.duration_s / FRAME_S + 1e-6)

    @property
    def frame_times_s(self) -> np.ndarray:
        """The end of each frame."""
        return np.arange(1, self.frames + 1) * FRAME_MS / 1000

    def labels(self, times_s: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the force [..., finger] at these times (or each frame's end), and which count."""
        times_s = self.frame_times_s if times_s is None else times_s
        last = len(self.scored) - 1
        position = np.clip(times_s * self.force_rate_hz, 0, last)
        before = (position + 1e-6).astype(int)
        low, high = self.force_pct_mvc[before], self.force_pct_mvc[np.minimum(before + 1, last)]
        inside = (times_s > 0) & (times_s <= self.duration_s + 1e-6)
        return low + (position - before)[..., None] * (high - low), self.scored[before] & inside


class Windows(NamedTuple):
    counts: Tensor  # [window, step, unit]
    force_pct_mvc: Tensor  # [window, frame, finger]
    scored: Tensor  # [window, frame]


def draw_windows(
    trial: Contraction,
    number: int,
    learning: ForceLearning,
    dt_ms: float,
    random: np.random.Generator,
) -> Windows:
    """Draw windows evenly over the trial, each at a speed of its own and short of some units."""
    frames = round(learning.window_s / FRAME_S)
    warm_up = min(round(learning.warm_up_s / FRAME_S), frames - 1)
    speeds = (1 + learning.rate_jitter) ** random.uniform(-1, 1, number)
    # The scored part of a window may hang over either end, or the ends would be seen too rarely.
    middles_s = (np.arange(number) + random.random(number)) / number * trial.duration_s
    starts_s = middles_s - speeds * (frames + warm_up) / 2 * FRAME_S
    played = zip(starts_s, speeds, strict=True)
    steps, step_hz = round(frames * FRAME_MS / dt_ms), 1000 / dt_ms
    counts = torch.from_numpy(
        np.stack(
            [trial.spikes.counts(step_hz / speed, steps, start_s) for start_s, speed in played]
        )
    )
    if learning.unit_dropout:
        counts *= torch.from_numpy(
            random.random((number, 1, trial.spikes.width)) >= learning.unit_dropout
        )
    times_s = starts_s[:, None] + speeds[:, None] * np.arange(1, frames + 1) * FRAME_S
    force, scored = trial.labels(times_s)
    scored[:, :warm_up] = False
    return Windows(counts, torch.from_numpy(force).float(), torch.from_numpy(scored))
