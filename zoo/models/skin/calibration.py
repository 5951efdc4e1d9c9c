"""What a skin model takes from its training data before it learns."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zoo.models.base import Batch

PRESSED, AT_REST = 0.5, 0.05  # loads, as fractions of a trial's peak force
_MOST_SAMPLES = 50_000
_SAMPLES_PER_TRIAL = 8


class Calibration(NamedTuple):
    pressed: Tensor  # [sample, channel]
    baseline: Tensor  # [channel]
    baseline_is_rest: bool  # or else only the middle of the signals' range
    positions_mm: np.ndarray  # [press, 2]
    snapshots: bool


def calibrate(batches: Iterable[Batch]) -> Calibration:
    """One pass over the data, keeping a bounded sample of it."""
    pressed: list[Tensor] = []
    resting: list[Tensor] = []
    positions_mm, kept = [], 0
    for batch in batches:
        positions_mm.append(batch["positions_mm"].flatten(0, 1).numpy())
        for signals, load in zip(batch["signals"], batch["load"], strict=True):
            if kept < _MOST_SAMPLES:
                pressed.append(_few(signals[load > PRESSED]))
                resting.append(_few(signals[load < AT_REST]))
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
    positions = np.concatenate(positions_mm)
    positions = positions[~np.isnan(positions[:, 0])]
    return Calibration(all_pressed, baseline, is_rest, positions, not batch["rate_hz"][0])


def _few(samples: Tensor) -> Tensor:
    return samples[:: max(len(samples) // _SAMPLES_PER_TRIAL, 1)].clone()
