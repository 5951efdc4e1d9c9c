"""Run a graph slower or faster, with the same spikes step for step."""

from typing import Any

from zoo.network.graph import Graph


def stretched(graph: Graph, factor: float) -> Graph:
    """`graph` with every time `factor` times as long. The unit in a name says how it scales."""

    def scale(name: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: scale(key, each) for key, each in value.items()}
        if isinstance(value, tuple):
            return tuple(scale(name, each) for each in value)
        if name.endswith(("_ms", "_pf")) and value is not None:
            return value * factor
        return value / factor if name.endswith("_hz") or name == "speed" else value

    return Graph.parse(scale("", graph.model_dump()), "model.network")
