"""One step of any graph, without noise, in ONNX. It follows `zoo.network.pure`."""

from typing import Any

import torch

from zoo.export.onnx_parts import tracing
from zoo.export.onnx_state import PackedState, Variables
from zoo.export.symbolic import Symbol, cat
from zoo.kernels.interface import NEGLIGIBLE
from zoo.network import Network


class NetworkStep:
    def __init__(self, network: Network, state: PackedState) -> None:
        self._network, graph = network, network.graph
        self._variables: dict[str, list[str]] = {}
        self._history: dict[str, int] = {}  # how many steps of each population's spikes are kept
        for name, population in network.layout.populations.items():
            size, rests = network.layout.sizes[name], population.neuron.resting_state()
            self._variables[name] = [f"{name}.{k}" for k in range(len(rests))]
            for variable, rest in zip(self._variables[name], rests, strict=True):
                state.add(variable, size, torch.float32, rest)
            delays = [graph.delay_steps(p) for p in graph.projections if p.source == name]
            if any(delays):
                self._history[name] = max(delays)
                state.add(f"{name}.sent", max(delays) * size, torch.float32)

    def __call__(self, inputs: Variables, carried: Variables) -> Variables:
        """Update `carried`, and return each population's spikes."""
        network, graph, sizes = self._network, self._network.graph, self._network.layout.sizes
        weights_pa = network.effective_weights_pa()
        spikes: Variables = {}
        for name, population in network.layout.populations.items():
            current: Any = network.offsets_pa[name] + (
                population.bias_pa + population.mean_noise_pa
            )
            if name in inputs:
                current = inputs[name] + current
            elif population.is_source:  # never fed, and so silent
                current = 0 * next(iter(inputs.values()))[..., :1] + current
            arriving: dict[int, Any] = {1: 0.0, -1: 0.0}  # excitation and inhibition
            for projection in network.layout.incoming[name]:
                source, delay = projection.source, graph.delay_steps(projection)
                if delay:  # the newest spikes come first
                    own = slice((delay - 1) * sizes[source], delay * sizes[source])
                    sent = carried[f"{source}.sent"][..., own]
                else:
                    sent = spikes[source]
                for sign, total in arriving.items():
                    if (magnitudes_pa := (sign * weights_pa[projection.name]).relu()).any():
                        added = sent @ magnitudes_pa
                        arriving[sign] = total + added if isinstance(total, Symbol) else added
            state = tuple(carried[variable] for variable in self._variables[name])
            step: Any = population.neuron.step
            with tracing(population.neuron):
                spikes[name], state = step(state, current, *arriving.values(), graph.dt_ms)
            for variable, value in zip(self._variables[name], state, strict=True):
                # A decaying current would end as a subnormal number, which is slow.
                carried[variable] = value.apply("Shrink", lambd=float(NEGLIGIBLE))
        for name, steps in self._history.items():
            older = carried[f"{name}.sent"][..., : (steps - 1) * sizes[name]]
            carried[f"{name}.sent"] = cat([spikes[name], older], 1)
        return spikes
