"""The spike: a step function with a usable gradient."""

from torch import Tensor


def spike(above_threshold_mv: Tensor, width_mv: float) -> Tensor:
    """1 where x > 0, else 0, with the fast-sigmoid gradient 1 / (2w·(1 + |x|/w)²).

    The gradient integrates to one spike whatever the width w. It is written
    without a custom autograd function, so it compiles, pickles and exports.
    """
    fired = (above_threshold_mv > 0).to(above_threshold_mv.dtype)
    if not above_threshold_mv.requires_grad:
        return fired
    smooth = 0.5 * above_threshold_mv / (width_mv + above_threshold_mv.abs())
    return fired + (smooth - smooth.detach())
