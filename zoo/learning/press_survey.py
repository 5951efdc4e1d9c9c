"""What a skin model takes from its training data before it learns."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

PRESSED, AT_REST = 0.5, 0.05  # loads, as fractions of a trial's peak force
_MOST_SAMPLES = 20_000
_SAMPLES_PER_TRIAL = 8


class PressSurvey(NamedTuple):
    pressed: Tensor  # [sample, channel]
    baseline: Tensor  # [channel]
    baseline_is_rest: bool  # or else only the middle of the signals' range
    corners_mm: np.ndarray  # [(lowest, highest), (x, y)] of all presses
    rest_wanders: bool
    press_ms: float  # the median; infinite for snapshots


def survey_presses(batches: Iterable[Mapping[str, Tensor]]) -> PressSurvey:
    """Go over the data once, and keep a bounded sample of it."""
    pressed: list[Tensor] = []
    resting: list[Tensor] = []
    starts: list[Tensor] = []
    pressed_samples: list[int] = []
    corners_mm, kept = np.full((2, 2), np.nan, np.float32), 0
    for batch in batches:
        seen_mm = np.concatenate([corners_mm, batch["positions_mm"].flatten(0, 1).numpy()])
        corners_mm = np.stack([np.fmin.reduce(seen_mm), np.fmax.reduce(seen_mm)])
        for signals, load in zip(batch["signals"], batch["load"], strict=True):
            if kept < _MOST_SAMPLES:
                pressed.append(_few(signals[load > PRESSED]))
                resting.append(_few(signals[load < AT_REST]))
                pressed_samples.append(int((load > PRESSED).sum()))
                starts.append(_start(signals))
                kept += len(pressed[-1])
    all_pressed, all_resting = torch.cat(pressed).float(), torch.cat(resting).float()

    if len(all_resting):
        baseline, is_rest = all_resting.median(0).values, True
    else:
        # Without a rest to look at, zero is taken for it unless the signals stay clear of zero.
        low, high = all_pressed.amin(0), all_pressed.amax(0)
        clearance = torch.maximum(low, -high) - 0.02 * (high - low)
        offset, alive = clearance > 0, high > low
        is_rest = not (offset & alive).any()
        baseline = torch.where(offset | (not is_rest), all_pressed.median(0).values, 0)
    rate_hz = float(batch["rate_hz"][0])
    return PressSurvey(
        all_pressed,
        baseline,
        is_rest,
        corners_mm,
        rest_wanders=bool(rate_hz) and _wanders(torch.stack(starts)),
        press_ms=1000 * float(np.median(pressed_samples)) / rate_hz if rate_hz else np.inf,
    )


def _start(signals: Tensor) -> Tensor:
    """[3, channel]: the level and the noise at a trial's start, and its largest swing from it."""
    noise, level = torch.std_mean(signals[: max(len(signals) // 20, 3)], 0, correction=0)
    return torch.stack([level, noise, (signals - level).abs().amax(0)])


def _wanders(starts: Tensor) -> bool:
    """Do presses show within the trials, on levels that differ from one trial to the next?"""
    noise, swing = starts[:, 1:].norm(dim=2).median(0).values
    spread = starts[:, 0].std(0, correction=0).norm()
    return bool(swing > 10 * noise and spread > max(0.1 * swing, 3 * noise))


def _few(samples: Tensor) -> Tensor:
    return samples[:: max(len(samples) // _SAMPLES_PER_TRIAL, 1)].clone()
