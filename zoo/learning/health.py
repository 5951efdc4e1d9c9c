"""Spot populations that have stopped carrying information."""

from collections.abc import Mapping

from zoo.network import Graph

SATURATED = 0.8  # of the highest rate that the neuron model can reach


def diagnose(graph: Graph, mean_rates_hz: Mapping[str, float]) -> dict[str, str]:
    """A warning for each silent or saturated population."""
    warnings = {}
    for name, rate_hz in mean_rates_hz.items():
        most_hz = graph.populations[name].neuron.max_rate_hz(graph.dt_ms)
        if rate_hz == 0:
            warnings[name] = (
                f"population '{name}' is silent: it did not fire once in this epoch. "
                "Raise its bias_pa or the initial_pa of the projections onto it."
            )
        elif rate_hz > SATURATED * most_hz:
            warnings[name] = (
                f"population '{name}' is saturated: {rate_hz:.0f} Hz on average, of {most_hz:.0f} "
                "Hz possible. Lower its bias_pa or the initial_pa of the projections onto it."
            )
    return warnings
