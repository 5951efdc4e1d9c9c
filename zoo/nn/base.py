"""What the layers share: they keep no state, but can be handed one."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from _somatozoo.errors import InputError


@dataclass
class Carried:
    """The state that goes into a call, and after it the state that came out."""

    state: Any = None


class Layer(nn.Module):
    """Calling a layer starts from rest. `run` carries on from a state."""

    size: int
    state_rows: int

    def run(self, x: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        """Return the output, and the state with which the next chunk of time carries on."""
        carried = Carried(state)
        return self(x, carried=carried), carried.state  # as a call, so that hooks fire

    def checked(self, x: Tensor) -> Tensor:
        """Return the input as real [batch, time, feature]. Further axes are merged."""
        if not isinstance(x, Tensor) or x.ndim < 3 or x.shape[2:].numel() != self.size:
            found = list(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise InputError(f"{type(self).__name__} takes [batch, time, {self.size}], not {found}")
        return as_real(x, self).flatten(2)

    def check_state(self, state: Any, batch: int) -> None:
        needed = [batch, self.state_rows, self.size]
        found = list(state.shape) if isinstance(state, Tensor) else type(state).__name__
        if found != needed:
            raise InputError(
                f"this call of {type(self).__name__} needs a state {needed}, not {found}"
            )


def as_real(x: Any, module: nn.Module) -> Any:
    """Return spikes that came as bool or as whole numbers in the module's own type."""
    if not isinstance(x, Tensor) or x.is_floating_point():
        return x
    like = next((each for each in module.parameters() if each.is_floating_point()), None)
    return x.to(torch.get_default_dtype() if like is None else like.dtype)
