"""Weights on a grid of a few bits."""

import torch
from torch import Tensor

_CANDIDATE_RANGES = 16


def quantise(weights: Tensor, bits: int) -> Tensor:
    """Round to at most 2^bits values, with a straight-through gradient.

    The values are evenly spaced and include zero, so signs and absent synapses
    survive. Of 16 ranges up to the weights' own, the one with the least squared
    error is taken: with few bits it pays to clip the rare large weights.
    """
    with torch.no_grad():
        low, high = weights.min().clamp(max=0), weights.max().clamp(min=0)
        intervals = 2**bits - 1
        full_spacing = ((high - low) / intervals).clamp(min=torch.finfo(weights.dtype).tiny)
        lowest = (low / full_spacing).round()
        ranges = torch.arange(1, _CANDIDATE_RANGES + 1, device=weights.device).to(weights)
        spacings = (ranges / _CANDIDATE_RANGES * full_spacing)[:, None]
        candidates = (weights.flatten() / spacings).round().clamp(lowest, lowest + intervals)
        candidates *= spacings
        best = (candidates - weights.flatten()).square().sum(1).argmin(0, keepdim=True)
    # `best` keeps its axis, or indexing would read it back from a GPU.
    return candidates[best].view_as(weights) + (weights - weights.detach())
