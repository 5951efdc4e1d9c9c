"""A network with one input, as plain values: what lies between NIR, `zoo.nn` and the engine."""

import graphlib
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from _somatozoo.errors import InputError
from zoo.network import Graph, Network
from zoo.nn import LI, LIF, Count, Delay, Sequential
from zoo.nn.layers import Neurons

Pair = tuple[str, str]  # source and target
_LAYERS = {"leaky": LIF, "li": LI}
_FORGETS, _HOLDS = 1 / 200, 1e12  # time constants in steps, whose decays round to 0 and to 1


def tau_ms_of(loss: ArrayLike, dt_ms: float) -> Any:
    """Return the τ with which a `leaky` variable loses this share of its value in a step."""
    with np.errstate(divide="ignore"):
        steps = -1 / np.log1p(-np.where(np.greater(loss, 1 - 1e-6), 1, loss))
    return one_or_each(dt_ms * np.abs(steps).clip(_FORGETS, _HOLDS))


def loss_of(tau_ms: ArrayLike, dt_ms: float) -> np.ndarray:
    """The reverse of `tau_ms_of`. A τ of 0 loses all."""
    return -np.expm1(-dt_ms / np.maximum(np.asarray(tau_ms, float), _FORGETS * dt_ms))


def one_or_each(values: ArrayLike) -> Any:
    """Return a constant as one number if all neurons share it, and else as a list."""
    flat = np.ravel(values)
    return float(flat[0]) if np.allclose(flat, flat[0], rtol=1e-6, atol=0) else flat.tolist()


def memoryless(dt_ms: float) -> dict[str, Any]:
    """Return the neuron that gives its input as it is, and so stands for a last `Linear`."""
    return {"model": "li", "tau_ms": tau_ms_of(1, dt_ms)}


def plain_modules(module: nn.Module) -> Iterator[nn.Module]:
    """Yield the modules of nested `Sequential`s, less those that do nothing in inference."""
    if isinstance(module, nn.Sequential):
        yield from itertools.chain.from_iterable(map(plain_modules, module))
    elif not isinstance(module, nn.Dropout | nn.Identity):
        yield module


@dataclass
class Blueprint:
    dt_ms: float
    input: str
    spiking_input: bool
    sizes: dict[str, int]  # the input's too
    neurons: dict[str, dict[str, Any]] = field(default_factory=dict)  # as in a config
    weights: dict[Pair, Tensor] = field(default_factory=dict)  # [source, target]
    offsets: dict[str, Tensor] = field(default_factory=dict)
    # In steps: one number or each source's, and for a few pairs each target's on top of that.
    delays: dict[Pair, Any] = field(default_factory=dict)
    target_delays: dict[Pair, Any] = field(default_factory=dict)
    outputs: tuple[str, ...] = ()

    def delay_the_loops(self) -> None:
        """A loop without a delay closes on the next step, at its node nearest to the input."""
        order = [self.input]
        for name in order:
            order += [t for s, t in self.weights if s == name and t not in order]
        while True:
            sorter: Any = graphlib.TopologicalSorter()
            for source, target in (x for x in self.weights if not np.min(self.delays.get(x, 0))):
                sorter.add(target, source)
            try:
                return sorter.prepare()
            except graphlib.CycleError as error:
                loop = list(itertools.pairwise(error.args[1]))
                last = min(loop, key=lambda pair: [*order, pair[1]].index(pair[1]))
                self.delays[last] = np.maximum(self.delays.get(last, 0), 1)

    def input_weights(self) -> dict[str, Tensor]:
        """Return the [channel, neuron] weights of each population that the input feeds."""
        if self.spiking_input:
            return {self.input: torch.eye(self.sizes[self.input])}
        return {target: w for (source, target), w in self.weights.items() if source == self.input}

    def _projections(self) -> list[Pair]:
        return [pair for pair in self.weights if self.spiking_input or pair[0] != self.input]

    def parameters(self) -> dict[str, Tensor]:
        """Return the weights and offsets, by their names in `network`."""
        weights = {"weights_pa.{}->{}".format(*x): self.weights[x] for x in self._projections()}
        return weights | {f"offsets_pa.{name}": each for name, each in self.offsets.items()}

    def network(self) -> Network:
        for _, target in self.target_delays:
            raise InputError(
                f"'{target}' has a Delay after its weights that differs between its neurons. That "
                "runs only in a chain of layers, and on no chip; put the Delay before the weights"
            )
        for _, target in set(self.weights) - set(self._projections()):
            if np.any(self.delays.get((self.input, target), 0)):
                raise InputError(
                    f"'{target}' gets the input through a Delay, which here is supported for "
                    "spikes alone: load the graph with spiking_input=True"
                )
        neurons = {self.input: {"model": "source"}} if self.spiking_input else {}
        populations = {
            name: {"size": self.sizes[name], "neuron": neuron}
            for name, neuron in (neurons | self.neurons).items()
        }
        projections, own_delays = [], {}
        for source, target in self._projections():
            delays_ms = self.dt_ms * np.asarray(self.delays.get((source, target), 0.0))
            projection = {"source": source, "target": target, "delay_ms": float(delays_ms.min())}
            if np.ptp(delays_ms):
                projection |= {"max_delay_ms": float(delays_ms.max()), "train_delays": False}
                own_delays[f"constants.{source}->{target}.initial_delay_ms"] = delays_ms
            projections.append(projection)
        settings = {"dt_ms": self.dt_ms, "populations": populations, "projections": projections}
        network = Network(Graph.parse(settings, "network"))
        values = {name: torch.as_tensor(x) for name, x in (self.parameters() | own_delays).items()}
        network.load_state_dict(values, strict=False)
        return network

    def chain(self) -> list[str] | None:
        """Return the input and the populations in turn, if `zoo.nn` has layers for them."""
        names, forward = [self.input], [pair for pair in self.weights if pair[0] != pair[1]]
        for name in names:
            names += [
                target for source, target in forward if source == name and target not in names
            ]
        loops = self.weights.keys() - forward
        is_chain = (
            set(forward) == set(itertools.pairwise(names))
            and self.outputs == (names[-1],)
            and names[1:] == [name for name in names if name in self.neurons]
            and len(names) - 1 == len(self.neurons)
            and all(neuron.get("model") in _LAYERS for neuron in self.neurons.values())
            and all(np.all(self.delays[x] == 1) and x not in self.target_delays for x in loops)
        )
        return names if is_chain else None

    def layers(self, names: Sequence[str]) -> Sequential:
        """Return the layers of a `chain`. They are made without drawing on the user's seed."""
        modules: list[nn.Module] = []

        def delay(steps: Any, size: int) -> list[nn.Module]:
            delay_ms = self.dt_ms * np.asarray(steps)
            return [Delay(size, delay_ms, dt_ms=self.dt_ms, learn=False)] if delay_ms.any() else []

        with torch.random.fork_rng(devices=[]), torch.no_grad():
            for source, name in itertools.pairwise(names):
                linear = nn.Linear(self.sizes[source], size := self.sizes[name])
                linear.weight.copy_(self.weights[source, name].T)
                linear.bias.copy_(self.offsets[name])
                modules += [*delay(self.delays.get((source, name), 0), self.sizes[source]), linear]
                modules += delay(self.target_delays.get((source, name), 0), size)
                if (neuron := dict(self.neurons[name])) == memoryless(self.dt_ms):
                    continue
                kind, loop = _LAYERS[neuron.pop("model")], self.weights.get((name, name))
                modules.append(
                    layer := kind(size, dt_ms=self.dt_ms, recurrent=loop is not None, **neuron)
                )
                if loop is not None:
                    layer.recurrent_weight.copy_(loop.T)
        return Sequential(*modules)

    @classmethod
    def of_layers(
        cls, layers: nn.Module, names: Iterable[str] = (), spiking_input: bool = False
    ) -> Self:
        """Return the blueprint of a chain, whose weights are the layers' own, with gradients.

        `names` are those of the input and the populations. A last `Count` is left out.
        """
        modules = list(plain_modules(layers))
        modules = modules[:-1] if modules and isinstance(modules[-1], Count) else modules
        steps_ms = {each.dt_ms for each in modules if isinstance(each, Neurons | Delay)}
        if len(steps_ms) != 1:
            raise InputError("the layers must include zoo.nn neurons, all of one dt_ms")
        unused = itertools.chain(names, map("layer{}".format, itertools.count()))
        self = cls(steps_ms.pop(), source := next(unused), spiking_input, {})
        ends_early = not isinstance(modules[-1], Neurons)
        waiting: list[nn.Module] = []
        for place, module in enumerate([*modules, *[None] * ends_early]):
            if isinstance(module, nn.Linear | Delay):
                waiting.append(module)
                continue
            if module is not None and not isinstance(module, Neurons):
                raise InputError(
                    f"layer {place}, a {type(module).__name__}, has no place in a spiking graph, "
                    "which takes Linear, Delay and zoo.nn's neurons. ONNX takes more"
                )
            if self.neurons.get(source, {}).get("model") == "li":
                raise InputError("an LI layer gives no spikes, so it must be the last one")
            self._add_layer(source, source := next(unused), waiting, module)
            waiting = []
        self.outputs = (source,)
        return self

    def _add_layer(self, source: str, name: str, before: list[Any], layer: Any) -> None:
        first = [*before, layer][0]
        size = self.sizes.setdefault(source, getattr(first, "in_features", None) or first.size)
        pair, weights, offsets = (source, name), None, None
        for module in [*before, *[layer] * (layer is not None)]:
            if (takes := getattr(module, "in_features", None) or module.size) != size:
                raise InputError(f"{module} takes {takes} values, and is given {size}")
            if isinstance(module, Delay):
                steps = module.steps(torch.zeros(())).detach().round().cpu().numpy()
                own = self.delays if weights is None else self.target_delays
                own[pair] = own.get(pair, 0) + steps
            elif isinstance(module, nn.Linear):
                weights = module.weight.T if weights is None else weights @ module.weight.T
                offsets = module(module.weight.new_zeros(size) if offsets is None else offsets)
                size = module.out_features
        self.sizes[name] = size
        self.weights[pair] = torch.eye(size) if weights is None else weights
        self.offsets[name] = torch.zeros(size) if offsets is None else offsets
        self.neurons[name] = memoryless(self.dt_ms)
        if layer is not None:
            self.neurons[name] = with_values(layer.constants.applied_to(layer.neuron, None))
            if layer.recurrent:
                self.weights[name, name], self.delays[name, name] = layer.recurrent_weight.T, 1


def with_values(neuron: Any) -> dict[str, Any]:
    """Return a neuron's settings, with each neuron's present values where it has its own."""
    left_out = {"each", "ranges", "learn"}
    return {k: x.tolist() if isinstance(x, Tensor) else x for k, x in neuron if k not in left_out}


def whole_steps(name: str, delays_s: ArrayLike, dt_ms: float) -> np.ndarray:
    steps = 1000 * np.asarray(delays_s) / dt_ms
    for each in (x for x in steps.flat if not math.isclose(x, round(x), rel_tol=1e-5)):
        raise InputError(
            f"the delay of {each * dt_ms:g} ms before node '{name}' is not a whole number of "
            f"steps of {dt_ms:g} ms; give another dt_ms"
        )
    return steps.round()
