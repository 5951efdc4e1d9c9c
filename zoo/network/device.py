"""Where, and in which precision, a tensor is computed."""

import torch
from torch import Tensor, nn


def upload(tensor: Tensor, to: Tensor | torch.device) -> Tensor:
    """Like `tensor.to(to)`, which on CUDA would first wait for all the work that is queued."""
    if isinstance(to, Tensor):
        tensor, to = tensor.to(to.dtype), to.device
    # The meta device stands in for a GPU in the tests.
    if not tensor.is_cpu or to.type not in ("cuda", "meta"):
        return tensor.to(to)
    # Only a copy from pinned memory is sure to be queued.
    pinned = tensor.contiguous().pin_memory() if to.type == "cuda" else tensor
    return pinned.to(to, non_blocking=True)


def widened(values: Tensor) -> Tensor:
    """Return `values` in at least float32: in half precision, slow decays would stall."""
    return values if values.element_size() >= 4 else values.float()


def exact(part: nn.Module, values: Tensor) -> Tensor:
    """Return `values` in float64, unless `part` is learning or on an accelerator.

    A matrix product in float64, once rounded, does not depend on how a stream is cut.
    """
    learning = part.training and torch.is_grad_enabled()
    return values if learning or values.device.type != "cpu" else values.double()
