"""One step of any graph, without noise, in ONNX. It follows `zoo.network.pure`."""

from typing import Any

import torch

from zoo.export.onnx_state import PackedState, Variables
from zoo.export.symbolic import Symbol, cat
from zoo.export.tracing import tracing
from zoo.kernels.plan import NEGLIGIBLE
from zoo.network import Network, Projection


class NetworkStep:
    def __init__(self, network: Network, state: PackedState) -> None:
        self._network, graph = network, network.graph
        self._variables: dict[str, list[str]] = {}
        self._history: dict[str, int] = {}  # how many steps of each population's spikes are kept
        with torch.no_grad():
            self._neurons, self._delays = network.neurons(), network.delays()
        for name, size in network.layout.sizes.items():
            rests = self._neurons[name].resting_state()
            self._variables[name] = [f"{name}.{k}" for k in range(len(rests))]
            for variable, rest in zip(self._variables[name], rests, strict=True):
                state.add(variable, size, torch.float32, rest)
            delays = [graph.longest_delay_steps(p) for p in graph.projections if p.source == name]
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
                sent = self._arriving(projection, spikes, carried)
                if graph.is_direct(projection):
                    current = current + sent @ weights_pa[projection.name]
                    continue
                for sign, total in arriving.items():
                    if (magnitudes_pa := (sign * weights_pa[projection.name]).relu()).any():
                        added = sent @ magnitudes_pa
                        arriving[sign] = total + added if isinstance(total, Symbol) else added
            state = tuple(carried[variable] for variable in self._variables[name])
            step: Any = self._neurons[name].step
            with tracing(population.neuron):
                spikes[name], state = step(state, current, *arriving.values(), graph.dt_ms)
            for variable, value in zip(self._variables[name], state, strict=True):
                # A decaying current would end as a subnormal number, which is slow.
                carried[variable] = value.apply("Shrink", lambd=float(NEGLIGIBLE))
        for name, steps in self._history.items():
            older = carried[f"{name}.sent"][..., : (steps - 1) * sizes[name]]
            carried[f"{name}.sent"] = cat([spikes[name], older], 1)
        return spikes

    def _arriving(self, projection: Projection, spikes: Variables, carried: Variables) -> Symbol:
        """Return the source's spikes that arrive in this step. The newest are kept first."""
        source, delay = projection.source, self._network.graph.delay_steps(projection)
        size = self._network.layout.sizes[source]
        if projection.name in self._delays:
            steps = self._delays[projection.name].round().long() - int(bool(delay))
            known = carried[f"{source}.sent"]
            known = known if delay else cat([spikes[source], known], 1)
            return known[..., steps * size + torch.arange(size)]
        if delay:
            return carried[f"{source}.sent"][..., (delay - 1) * size : delay * size]
        return spikes[source]
