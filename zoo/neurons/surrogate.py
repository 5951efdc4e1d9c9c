"""The spike: a step function with a usable gradient."""

import math
from collections.abc import Callable
from typing import Literal

from torch import Tensor

Shape = Literal["fast_sigmoid", "arctan", "triangle", "box"]

# The gradient at a distance x from threshold. Each integrates to one spike, whatever its width w.
SLOPES: dict[str, Callable[[Tensor, float], Tensor]] = {
    "fast_sigmoid": lambda x, w: 0.5 * w / (w + x.abs()) ** 2,
    "arctan": lambda x, w: w / math.pi / (w * w + x * x),
    "triangle": lambda x, w: (w - x.abs()).clamp(min=0) * (1 / w**2),
    "box": lambda x, w: (x.abs() < w).to(x.dtype) * (0.5 / w),
}


def spike(
    above_threshold_mv: Tensor,
    width_mv: float,
    shape: Shape | Callable[[Tensor], Tensor] = "fast_sigmoid",
) -> Tensor:
    """Return 1 where x > 0 and else 0, with the gradient of this shape, or by this function."""
    if callable(shape):
        return shape(above_threshold_mv).to(above_threshold_mv.dtype)
    fired = (above_threshold_mv > 0).to(above_threshold_mv.dtype)
    return with_surrogate(fired, above_threshold_mv, width_mv, shape)


def with_surrogate(
    spikes: Tensor,
    above_threshold_mv: Tensor,
    width_mv: float,
    shape: Shape | Callable[[Tensor], Tensor] = "fast_sigmoid",
) -> Tensor:
    """Return the spikes as they are, with the gradient that `spike` has.

    It is written without a custom autograd function, so it compiles, pickles and exports.
    """
    if not above_threshold_mv.requires_grad:
        return spikes
    if callable(shape):
        smooth = spike(above_threshold_mv, width_mv, shape)
        return spikes + (smooth - smooth.detach())
    held = above_threshold_mv.detach()
    return spikes + (above_threshold_mv - held) * SLOPES[shape](held, width_mv)
