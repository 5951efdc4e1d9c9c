"""The layers. A constant is one number, or one for each neuron."""

import json
import math
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from _somatozoo.errors import InputError
from zoo import neurons
from zoo.network import Backend, Graph
from zoo.network.constants import Constants
from zoo.network.delays import delayed
from zoo.network.engines import as_it_is
from zoo.network.layout import Layout
from zoo.neurons.leaky import Reset
from zoo.neurons.surrogate import Shape
from zoo.nn.base import Carried, Layer, as_real
from zoo.nn.chain import Link, run_chain

Constant = float | ArrayLike | Tensor
_USUAL_DELAY_STEPS = 20


def _whole(size: Any) -> int:
    if not isinstance(size, numbers.Integral) or size < 1:
        raise InputError(f"a layer's size must be a whole number above 0, not {size!r}")
    return int(size)


class Neurons(Layer):
    """A population of one model, whose input is its current. Each constant is an attribute.

    Args:
        size: the number of neurons.
        dt_ms: the length of a step.
        recurrent: add the last step's spikes times `recurrent_weight` [to, from] to the input.
        learn: the names of the constants that are trained, each neuron's for itself.
        ranges: for constants that are drawn at random, the lowest and the highest value.
        surrogate: the shape of a spike's gradient, or a function such as snnTorch's.
        constants: the fields of the model in `zoo.neurons`.
    """

    model: ClassVar[str]
    backend: Backend = "auto"

    def __init__(
        self,
        size: int,
        *,
        dt_ms: float = 1,
        recurrent: bool = False,
        learn: Collection[str] | str = (),
        ranges: Mapping[str, tuple[float, float]] | None = None,
        surrogate: Shape | Callable[[Tensor], Tensor] | None = None,
        **constants: Any,
    ) -> None:
        super().__init__()
        self.size, self.dt_ms, self.recurrent = _whole(size), float(dt_ms), bool(recurrent)
        self.spike_function = surrogate if callable(surrogate) else None
        constants |= {} if surrogate is None or callable(surrogate) else {"surrogate": surrogate}
        name, neuron = type(self).__name__, {"model": self.model, "learn": learn} | constants
        population = {"size": self.size, "neuron": neuron | {"ranges": dict(ranges or {})}}
        try:
            graph = Layout(Graph.parse({"dt_ms": dt_ms, "populations": {"it": population}})).graph
        except InputError as error:
            plain = re.sub(r"populations\.it(\.neuron)?(\.|: )", "", str(error))
            raise InputError(f"{name}: {plain}") from None
        neuron_model = graph.populations["it"].neuron
        if recurrent and not neuron_model.spikes:
            raise InputError(f"{name} never spikes, so it cannot be recurrent")
        self.constants = Constants.of(neuron_model, self.size, self.dt_ms)
        if recurrent:
            self.recurrent_weight = nn.Parameter(nn.init.orthogonal_(torch.empty(size, size)))
        self.variables = len(neuron_model.resting_state())
        self.state_rows = self.variables + self.recurrent
        stored = graph.populations["it"].model_dump(mode="json", include={"size", "neuron"})
        self.description = json.dumps([stored, self.dt_ms, self.recurrent])
        self.neuron = neuron_model

    def __getattr__(self, name: str) -> Any:
        neuron = vars(self).get("neuron")
        if neuron is None or name not in type(neuron).model_fields:
            return super().__getattr__(name)
        return self.constants.value(name) if name in neuron.own_constants else getattr(neuron, name)

    def __setattr__(self, name: str, value: Any) -> None:
        neuron = vars(self).get("neuron")
        if neuron is not None and name in (
            *type(neuron).model_fields,
            "size",
            "dt_ms",
            "recurrent",
        ):
            raise InputError(f"{name} is set when the layer is made; make another layer")
        super().__setattr__(name, value)

    def with_constants(self, neuron: neurons.Neuron, like: Tensor) -> neurons.Neuron:
        """Return its model as the engine takes it."""
        neuron = self.constants.applied_to(neuron, like.dtype)
        function = self.spike_function
        return neuron.model_copy(update={"surrogate": function}) if function else neuron

    @as_it_is
    def forward(self, x: Tensor, carried: Carried | None = None) -> Tensor:
        """Return the spikes or voltages for a [batch, time, neuron] current, in its shape."""
        states = None if carried is None else {(0, "neurons"): carried.state}
        output, states = run_chain([Link(self)], self.checked(x), states)
        if carried is not None:
            carried.state = states[0, "neurons"]
        return output if x.ndim == 3 else output.reshape(x.shape)

    def extra_repr(self) -> str:
        own = self.neuron.model_dump(exclude_defaults=True, exclude={"model", "each"})
        own |= dict.fromkeys(self.neuron.each, "[...]") | (
            {"recurrent": True} if self.recurrent else {}
        )
        return ", ".join([str(self.size), *(f"{name}={value}" for name, value in own.items())])


class LIF(Neurons):
    """V[t] = exp(−dt/τ)·V[t−1] + I[t]. It spikes where V > threshold, and then resets.

    With `tau_synapse_ms`, I decays likewise. No gradient passes through the reset. The other
    options are those of `Neurons`.
    """

    model = "leaky"

    def __init__(
        self,
        size: int,
        tau_ms: Constant = 20,
        *,
        dt_ms: float = 1,
        tau_synapse_ms: Constant = 0,
        threshold: Constant = 1,
        reset: Reset = "zero",
        recurrent: bool = False,
        learn: Collection[str] | str = (),
        **options: Any,
    ) -> None:
        options |= {"tau_ms": tau_ms, "tau_synapse_ms": tau_synapse_ms}
        options |= {"threshold": threshold, "reset": reset}
        super().__init__(size, dt_ms=dt_ms, recurrent=recurrent, learn=learn, **options)


class AdLIF(Neurons):
    """The adaptive LIF of `zoo.neurons.AdLIF`. It adds `tau_adaptation_ms`, `a` and `b` to LIF."""

    model = "adlif"

    def __init__(self, size: int, tau_ms: Constant = 5, **options: Any) -> None:
        super().__init__(size, tau_ms=tau_ms, **options)


class LI(Neurons):
    """V[t] = exp(−dt/τ)·V[t−1] + I[t]. It gives V, and never spikes."""

    model = "li"

    def __init__(self, size: int, tau_ms: Constant = 20, **options: Any) -> None:
        super().__init__(size, tau_ms=tau_ms, **options)


class AdExp(Neurons):
    """The neuron of `zoo.neurons.AdExp`. Its input is in pA: some 600 make the default fire."""

    model = "adexp"


class Izhikevich(Neurons):
    """The neuron of `zoo.neurons.Izhikevich`. Its input is in pA: 4 make the default fire."""

    model = "izhikevich"


class Delay(Layer):
    """Delays each channel by its own time, rounded to whole steps.

    Args:
        delay_ms: the default is drawn from 0 to `max_delay_ms`.
        max_delay_ms: the default is 20 steps, or the longest given delay if that is more.
        learn: whether the delays are trained.
    """

    def __init__(
        self,
        size: int,
        delay_ms: Constant | None = None,
        *,
        max_delay_ms: float | None = None,
        dt_ms: float = 1,
        learn: Collection[str] | bool = True,
    ) -> None:
        super().__init__()
        self.size, self.dt_ms = _whole(size), float(dt_ms)
        if learn not in (True, False, "delay_ms") and set(learn) - {"delay_ms"}:  # type: ignore[arg-type]
            raise InputError("Delay can learn 'delay_ms' alone")
        given = torch.as_tensor(0.0 if delay_ms is None else delay_ms).detach().float()
        if given.shape not in ((), (size,)):
            raise InputError(f"delay_ms must be one number, or {size}")
        if max_delay_ms is None:
            usual_ms = _USUAL_DELAY_STEPS * dt_ms if learn or delay_ms is None else 0
            max_delay_ms = max(usual_ms, float(given.max()))
        if not (dt_ms > 0 and 0 <= given.min() <= given.max() <= max_delay_ms < math.inf):
            raise InputError("delays must lie from 0 to max_delay_ms, and dt_ms above 0")
        given = max_delay_ms * torch.rand(size) if delay_ms is None else given.expand(size).clone()
        self.constants = Constants.of_delays(given, 0, max_delay_ms, bool(learn))
        self.most_steps = max(math.floor(max_delay_ms / dt_ms + 0.501), 1)
        self.state_rows = self.most_steps + 1

    @property
    def delay_ms(self) -> Tensor:
        return self.constants.value("delay_ms")

    def steps(self, like: Tensor) -> Tensor:
        """Return the delays in steps, before they are rounded."""
        return self.constants.value("delay_ms", like.dtype) / self.dt_ms

    def forward(self, x: Tensor, carried: Carried | None = None) -> Tensor:
        values, before = self.checked(x), None if carried is None else carried.state
        if before is None:
            before = values.new_zeros(len(values), self.state_rows, self.size)
        self.check_state(before, len(values))
        known = torch.cat([before.to(values), values], 1)
        if carried is not None:
            carried.state = known[:, -self.state_rows :].clone()
        steps = self.steps(values if values.element_size() >= 4 else values.float())
        return delayed(known, values.shape[1], steps).to(values).reshape(x.shape)

    def extra_repr(self) -> str:
        return f"{self.size}, max_delay_ms={self.most_steps * self.dt_ms:g}"


class Count(Layer):
    """The sum over time, [batch, feature]. With `run`, it is the sum over all chunks so far."""

    def forward(self, x: Tensor, carried: Carried | None = None) -> Tensor:
        if not isinstance(x, Tensor) or x.ndim < 3:
            raise InputError("Count takes [batch, time, feature]")
        return self.added(as_real(x, self).sum(1), carried)

    def added(self, total: Tensor, carried: Carried | None) -> Tensor:
        if carried is not None:
            if carried.state is not None and carried.state.shape != total.shape:
                raise InputError(f"this call of Count needs a state {list(total.shape)}")
            total = total if carried.state is None else total + carried.state
            carried.state = total.clone()
        return total
