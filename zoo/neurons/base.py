"""What the engine asks of a neuron model."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from torch import Tensor

from _somatozoo.errors import suggestion
from _somatozoo.settings import Registry, Settings

NEURONS = Registry("neuron model", "model")


class Limits(NamedTuple):
    """The valid range of a constant, and the scale on which it learns."""

    low: float = -math.inf
    high: float = math.inf
    unit: float | None = None  # a change of its parameter by 1 adds this; None multiplies it by e
    learns: bool = True


class Neuron(Settings):
    """A neuron model: its constants as fields, and its step.

    The state is a tuple of [batch, neuron] tensors. The constants that `limits` names may differ
    between neurons, and are then [neuron] tensors when `step` is called.

    `lif`, `cuba`, `adexp` and `izhikevich` are in pA and mV. `leaky`, `adlif` and `li` have no
    units, though the keys of their weights and currents also end in `_pa`.
    """

    left_out_at_default = ("each", "ranges", "learn", "surrogate")
    spikes: ClassVar[bool] = True  # or else it gives its voltage
    bursts: ClassVar[bool] = False  # whether `step` may give several spikes, up to 255
    whole_weights: ClassVar[bool] = False  # whether the weights onto it are rounded
    has_synapses: ClassVar[bool] = True  # or else all arriving weights add to its current

    model: str
    # A value for each neuron. A list in a constant's own field goes here.
    each: dict[str, tuple[float, ...]] = Field(default={})
    # Each neuron's value is drawn from its range, and stays within it.
    ranges: dict[str, tuple[float, float]] = Field(default={})
    learn: tuple[str, ...] = ()  # the constants that are trained, each neuron's for itself

    @abstractmethod
    def resting_state(self) -> tuple[float, ...]:
        """Return the value from which each state variable starts."""

    @abstractmethod
    def step(
        self, state: Any, current_pa: Tensor, excitation: Tensor, inhibition: Tensor, dt_ms: float
    ) -> tuple[Tensor, Any]:
        """Advance by `dt_ms` and return (spikes, state).

        `excitation` and `inhibition` are the summed magnitudes of the positive
        and the negative weights of the spikes that arrive in this step.
        """

    def limits(self, dt_ms: float) -> dict[str, Limits]:
        """Return the constants that may differ between neurons."""
        return {}

    def mean_current_pa(self, excitation_per_ms: float) -> float:
        """The steady current that a steady rain of excitatory spikes amounts to."""
        raise ValueError(f"a '{self.model}' population takes no background noise")

    def check_step(self, dt_ms: float) -> None:
        """Raise ValueError if this model cannot be integrated at `dt_ms`."""

    def max_rate_hz(self, dt_ms: float) -> float:
        return 1000 / dt_ms

    @property
    def own_constants(self) -> list[str]:
        """The constants that each neuron has for itself. Their fields hold a typical value."""
        return list(dict.fromkeys([*self.each, *self.ranges, *self.learn]))

    def individuals(self) -> Iterator[Self]:
        """Yield a model for each neuron of `each`, at both ends of the `ranges`."""
        shared = self.model_dump(exclude={"each", "ranges", "learn"})
        for row in set(zip(*self.each.values(), strict=True)) or [()]:
            for ends in list(zip(*self.ranges.values(), strict=True)) or [()]:
                own = dict(zip([*self.each, *self.ranges], (*row, *ends), strict=True))
                yield type(self).parse(shared | own) if own else self

    def __hash__(self) -> int:
        return hash(repr(self))

    @model_validator(mode="before")
    @classmethod
    def _gather_each(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        reals = [name for name, field in cls.model_fields.items() if field.annotation is float]
        given = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in values.items()}
        if listed := {k: given[k] for k in reals if isinstance(given.get(k), list | tuple)}:
            given["each"] = {**given.get("each", {}), **listed}
        if isinstance(given.get("learn"), str):
            given["learn"] = [given["learn"]]
        for own in (each for key in ("each", "ranges") if isinstance(each := given.get(key), dict)):
            for name in (name for name in reals if name in own):
                if np.ndim(own[name]) != 1 or np.asarray(own[name]).dtype.kind not in "iuf":
                    raise ValueError(f"{name} must be one number, or one for each neuron")
                given[name] = float(np.median(own[name])) if len(own[name]) else math.nan
        return given

    @model_validator(mode="after")
    def _check_own_constants(self) -> Self:
        limits = self.limits(1.0) if self.own_constants else {}
        for name in (name for name in self.own_constants if name not in limits):
            raise ValueError(
                f"'{name}' cannot be learned or differ between '{self.model}' neurons. "
                f"{suggestion(name, limits) if limits else 'None of their constants can.'}"
            )
        for name in self.learn:
            if not limits[name].learns:
                raise ValueError(f"'{name}' has no gradient, so it cannot be learned")
            if limits[name].unit is None and not getattr(self, name):
                raise ValueError(f"'{name}' must start above 0 to be learned")
        for name, (low, high) in self.ranges.items():
            if low > high or name in self.each:
                raise ValueError(
                    f"the range of '{name}' must be [lowest, highest], and its only value"
                )
        if len(set(map(len, self.each.values()))) > 1:
            raise ValueError(f"{', '.join(self.each)} must have equally many values")
        return self
