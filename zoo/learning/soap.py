"""SOAP (Vyas et al., arXiv:2409.11321): Adam along the principal axes of a matrix's gradients."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from zoo.network.engines import without_autocast

_MOMENTUM, _MEMORY = 0.9, 0.99  # of the gradient, and of its squares
_REFRESH = 20  # updates between two estimates of the axes
_WIDEST = 1024  # a wider side keeps its own axes, as finding others costs the cube of its width
_DAMPING = 1e-2  # of a matrix's mean gradient: axes that the data does not excite stay still


class Soap(torch.optim.Optimizer):
    """Neighbouring taxels, lags and neurons carry much the same signal, and what tells them apart
    is small. Adam, which scales each weight alone, learns that part last. Here it is learned as
    fast as the rest. Vectors are updated as by Adam.
    """

    def __init__(self, params: Iterable[Any], lr: float = 1e-3) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for weights in group["params"]:
                if weights.grad is not None and weights.numel():
                    with without_autocast(weights.device.type):
                        change = _direction(weights.grad, self.state[weights])
                    weights.sub_(change, alpha=group["lr"])
        return loss


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    if not state:
        state |= {
            "step": 0,
            "mean": torch.zeros_like(gradient),
            "square": torch.zeros_like(gradient),
        }
    step = state["step"] = int(state["step"]) + 1
    if gradient.ndim == 2:
        _follow_axes(gradient, state, "rows", step)
        _follow_axes(gradient.T, state, "columns", step)
    turned = _turned(gradient, state)
    mean = _turned(state["mean"].lerp_(gradient, 1 - _MOMENTUM), state) / (1 - _MOMENTUM**step)
    size = (state["square"].lerp_(turned.square(), 1 - _MEMORY) / (1 - _MEMORY**step)).sqrt_()
    size += 1e-12 + _DAMPING * size.mean() * (gradient.ndim == 2)
    return _turned(mean / size, state, back=True)


def _follow_axes(gradient: Tensor, state: dict[str, Any], side: str, step: int) -> None:
    if not 1 < len(gradient) <= _WIDEST:
        return
    product = gradient @ gradient.T
    covariance = state.setdefault(f"{side}_covariance", product).lerp_(product, 1 - _MEMORY)
    if step % _REFRESH == 1 or step <= _REFRESH // 2:
        # Scaled and made finite, or the factorisation would fail on a silent or diverged network.
        # It is done on the host, as not every GPU has these operations, or float64.
        scaled = (covariance / covariance.diagonal().sum()).nan_to_num(0, 0, 0).cpu()
        scaled.diagonal().add_(1e-8)
        if side in state:  # one power iteration, in which each axis keeps its place and its square
            axes = torch.linalg.qr(scaled @ state[side].cpu()).Q.contiguous()
        else:
            axes = torch.linalg.eigh(scaled.double()).eigenvectors.flip(1)
        state[side] = axes.to(gradient.dtype).to(gradient.device)


def _turned(values: Tensor, state: dict[str, Any], back: bool = False) -> Tensor:
    if (rows := state.get("rows")) is not None:
        values = (rows if back else rows.T) @ values
    if (columns := state.get("columns")) is not None:
        values = values @ (columns.T if back else columns)
    return values
