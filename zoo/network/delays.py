"""A delay for each neuron, which is a whole number of steps and yet has a gradient."""

import torch
from torch import Tensor


def delayed(values: Tensor, steps: int, delays: Tensor, least: int = 0) -> Tensor:
    """Return the last `steps` of [batch, time, neuron], each neuron's taken from its delay earlier.

    `delays` [neuron] are in steps, and are rounded. Their gradient is that of a central difference,
    which looks one step further back, but never at values newer than `least` steps.
    """
    now = torch.arange(values.shape[1] - steps, values.shape[1], device=values.device)[:, None]

    def earlier(by: Tensor) -> Tensor:
        return values.gather(1, (now - by).expand(len(values), -1, -1))

    whole = delays.detach().round().long()
    if not (delays.requires_grad and torch.is_grad_enabled()):
        return earlier(whole)
    slope = 0.5 * (earlier(whole + 1) - earlier((whole - 1).clamp(min=least))).detach()
    return earlier(whole) + (delays - delays.detach()) * slope
