"""Constants that differ between neurons, some of which learn."""

import math
from collections.abc import Collection, Mapping

import torch
from torch import Tensor, nn

from zoo.neurons import Neuron
from zoo.neurons.base import Limits


class Constants(nn.Module):
    """Each is a buffer `initial_NAME`. One that learns also has a parameter `NAME_shift`.

    The shift starts at 0 and is of order 1, so it learns at the rates of ordinary weights, and
    weight decay draws the constant to its initial value.
    """

    def __init__(
        self, initial: Mapping[str, Tensor], limits: Mapping[str, Limits], learn: Collection[str]
    ) -> None:
        super().__init__()
        self.limits, self.learn = {name: limits[name] for name in initial}, tuple(learn)
        for name, values in initial.items():
            self.register_buffer(f"initial_{name}", values)
            if name in learn:
                low, high, unit, _ = limits[name]
                # What the user chose is valid, but for a 0 that no factor could change.
                chosen = [*(values[values > 0] if unit is None else values).tolist(), low, high]
                self.limits[name] = Limits(min(chosen), max(chosen), unit)
                self.register_parameter(f"{name}_shift", nn.Parameter(torch.zeros_like(values)))

    @classmethod
    def of(
        cls, neuron: Neuron, size: int, dt_ms: float, generator: torch.Generator | None = None
    ) -> "Constants":
        """Return a population's. A constant that learns by factors is drawn on a log scale."""
        limits, initial = neuron.limits(dt_ms), {}
        for name in neuron.own_constants:
            given = torch.tensor(neuron.each.get(name, getattr(neuron, name)))
            initial[name] = given.expand(size).clone()
            if name in neuron.ranges:
                low, high = neuron.ranges[name]
                limits[name] = limits[name]._replace(low=low, high=high)
                if limits[name].unit is None and low > 0:
                    initial[name].uniform_(
                        math.log(low), math.log(high), generator=generator
                    ).exp_()
                else:
                    initial[name].uniform_(low, high, generator=generator)
                initial[name].clamp_(low, high)
        return cls(initial, limits, neuron.learn)

    @classmethod
    def of_delays(
        cls, delays_ms: Tensor, least_ms: float, most_ms: float, learn: bool
    ) -> "Constants":
        limits = Limits(least_ms, most_ms, unit=most_ms - least_ms or 1)
        return cls({"delay_ms": delays_ms}, {"delay_ms": limits}, ["delay_ms"] * learn)

    def forward(self, dtype: torch.dtype | None = None) -> dict[str, Tensor]:
        """Return each constant, [neuron]."""
        return {name: self.value(name, dtype) for name in self.limits}

    def value(self, name: str, dtype: torch.dtype | None = None) -> Tensor:
        initial, (low, high, unit, _) = (
            getattr(self, f"initial_{name}").to(dtype),
            self.limits[name],
        )
        if name not in self.learn:
            return initial
        shift = getattr(self, f"{name}_shift")
        if unit is None:
            initial = initial.clamp(min=low)
        # An optimiser knows nothing of the limits. Left beyond them, it would get no gradient.
        ends = [
            (end / initial).log() if unit is None else (end - initial) / unit for end in (low, high)
        ]
        shift.data.clamp_(*(end.to(shift) for end in ends))
        shift = shift.to(dtype)
        value = initial * shift.exp() if unit is None else initial + unit * shift
        return value + (value.clamp(low, high) - value).detach()  # what rounding left outside

    def applied_to(self, neuron: Neuron, dtype: torch.dtype | None) -> Neuron:
        """Return the neuron with tensors in the place of these constants."""
        return neuron.model_copy(update=self(dtype)) if self.limits else neuron
