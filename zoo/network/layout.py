"""Where each population lies in the engine's flat arrays."""

import itertools
from collections.abc import Mapping

from _somatozoo.errors import InputError
from zoo.network.graph import Graph


def consecutive(widths: Mapping[str, int]) -> dict[str, slice]:
    """Slices of the given widths, end to end."""
    stops = itertools.accumulate(widths.values())
    return {
        name: slice(stop - widths[name], stop) for name, stop in zip(widths, stops, strict=True)
    }


class Layout:
    """Derived once from a graph. Every dict lists the populations in update order."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.populations = {name: graph.populations[name] for name in graph.update_order()}
        self.sizes: dict[str, int] = {}
        for name, population in self.populations.items():
            if population.size is None:
                raise InputError(f"network.populations.{name} needs a size")
            for constant, values in population.neuron.each.items():
                if len(values) != population.size:
                    raise InputError(
                        f"'{name}' has {population.size} neurons, "
                        f"but {len(values)} values of {constant}"
                    )
            self.sizes[name] = population.size
        self.neurons = consecutive(self.sizes)
        self.variables = consecutive(
            {
                name: len(population.neuron.resting_state()) * self.sizes[name]
                for name, population in self.populations.items()
            }
        )
        self.incoming = {
            name: [projection for projection in graph.projections if projection.target == name]
            for name in self.populations
        }
        self.history = max(map(graph.longest_delay_steps, graph.projections), default=0)
