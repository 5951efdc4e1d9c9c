"""Which of a contact's spikes tell where the touch is now: those since it last moved.

A quick and a slow exponential window hold the contact's latest spikes. If a window's mean place is
further from that of the kept spikes than chance allows, the touch has moved, and the kept spikes
are thinned to as many as that window holds. So a still press is averaged over all of its time, and
one that moves over the quick window alone.

Spikes are summed as moments: their number, and the sums of x, y and x² + y².
"""

import math

import numpy as np
import torch
from torch import Tensor

from zoo.kernels.interface import kernel

KEPT, QUICK, SLOW = range(3)
SLOW_WINDOW = 5.0  # times the quick one
_CHANCE = 10.0  # a squared distance, in squared standard errors
_TINY = 1e-30


def decays(follow_ms: float, dt_ms: float) -> tuple[float, float]:
    """Return what is left of the quick and of the slow window after a step."""
    return math.exp(-dt_ms / follow_ms), math.exp(-dt_ms / follow_ms / SLOW_WINDOW)


def place_moments(positions_mm: Tensor) -> Tensor:
    """Return the moments [neuron, 4] of one spike of each neuron, about the first one's place."""
    away_mm = positions_mm - positions_mm[0]
    squares_mm2 = away_mm.square().sum(1, True)
    return torch.cat([torch.ones_like(squares_mm2), away_mm, squares_mm2], 1)


def share_kept(kept: Tensor, window: Tensor) -> Tensor:
    """Return the share [batch, 1] of the kept spikes that stays, as `thin` does quickly."""
    spikes, own = window[..., :1], kept[..., :1].clamp(min=_TINY)
    mean_mm = kept[..., 1:3] / own
    shift = window[..., 1:3] - spikes * mean_mm
    spread = window[..., 3:] - ((window[..., 1:3] + shift) * mean_mm).sum(1, True)
    # An exponential window of weight n is as steady as 2n spikes, and an axis has half the spread.
    has_moved = 4 * (shift * shift).sum(1, True) > _CHANCE * spread + 1e-6
    return torch.where(has_moved & (spikes < own), spikes / own, 1.0)


@kernel(_nrt=False)
def thin(moments: np.ndarray, kept_counts: np.ndarray, window: int) -> bool:
    """Thin one contact's kept spikes if the window shows a move, and return whether it does."""
    spikes, own = moments[window, 0], max(moments[KEPT, 0], _TINY)
    squared, spread = 0.0, moments[window, 3]
    for axis in (1, 2):
        mean_mm = moments[KEPT, axis] / own
        shift = moments[window, axis] - spikes * mean_mm
        squared += shift * shift
        spread -= (moments[window, axis] + shift) * mean_mm
    if not (4 * squared > _CHANCE * spread + 1e-6 and spikes < own):
        return False
    for k in range(4):
        moments[KEPT, k] *= spikes / own
    for neuron in range(len(kept_counts)):
        count = kept_counts[neuron] * (spikes / own)
        kept_counts[neuron] = count if count > _TINY else 0.0
    return True
