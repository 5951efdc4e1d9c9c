"""What NIR cannot express, and the nearest network that it can."""

import numpy as np
import torch
from scipy.optimize import least_squares

from _somatozoo.errors import InputError
from zoo.network import Graph, Network, Population
from zoo.neurons import LIF, AdExp, Cuba, Izhikevich, LeakyIntegrator, Neuron

_NAMES = {AdExp: "AdExp", Izhikevich: "Izhikevich"}
_FITTED_HZ = 60.0  # a stand-in fires like its neuron up to this rate
_SLOWEST_MS = 100.0
_SETTLING_MS, _COUNTING_MS = 1000, 4000


def needs_portable_form(graph: Graph) -> str | None:
    """Return the first thing for which the graph of branches in pA and mV has no form."""
    for each in (x for x in graph.projections if x.direct or x.max_delay_ms is not None):
        return (
            f"the {'direct synapses' if each.direct else 'delays for each neuron'} of {each.name}"
        )
    for name, population in graph.populations.items():
        if (neuron := population.neuron).own_constants:
            return f"the constants for each neuron of '{name}'"
        if isinstance(neuron, LeakyIntegrator):
            return f"the {neuron.model} neurons of '{name}'"
    return None


def inexpressible(graph: Graph) -> list[str]:
    found = []
    for name, population in graph.populations.items():
        neuron = population.neuron
        if type(neuron) is LIF:
            found += [f"the refractory period of '{name}'"] * (neuron.refractory_ms > 0)
        elif type(neuron) in _NAMES:
            found.append(f"the {_NAMES[type(neuron)]} neurons of '{name}'")
        elif _needs_a_stand_in(population):
            raise InputError(
                f"NIR cannot express the {neuron.model} neurons of '{name}', and no LIF neuron "
                "comes near them, even with --approximate. Export this model to C or ONNX"
            )
    return found


def with_stand_ins(network: Network) -> Network:
    """A copy in which a fitted LIF neuron stands in for each kind that NIR lacks."""
    graph = network.graph
    return _with_populations(
        network,
        {
            name: _replace(each, fitted_lif(name, each.neuron, graph.dt_ms))
            for name, each in graph.populations.items()
            if _needs_a_stand_in(each)
        },
    )


def without_refractory_periods(network: Network) -> Network:
    """A copy that runs as it does for a reader who ignores the file's metadata."""
    return _with_populations(
        network,
        {
            name: _replace(each, each.neuron.model_copy(update={"refractory_ms": 0.0}))
            for name, each in network.graph.populations.items()
            if isinstance(each.neuron, LIF)
        },
    )


def _needs_a_stand_in(population: Population) -> bool:
    return not (population.is_source or type(population.neuron) in (LIF, Cuba))


def _replace(population: Population, neuron: Neuron) -> Population:
    return population.model_copy(update={"neuron": neuron})


def _with_populations(network: Network, changed: dict[str, Population]) -> Network:
    populations = network.graph.populations | changed
    copy = Network(network.graph.model_copy(update={"populations": populations}))
    copy.load_state_dict(network.state_dict())
    return copy


def fitted_lif(name: str, neuron: Neuron, dt_ms: float) -> LIF:
    """The LIF neuron, with no refractory period, whose steady rates are nearest to this one's.

    With rheobase I₀, its rate at the current I is 1 / (τ·ln(1 + k·I₀ / (I − I₀))), where k is
    the way from reset to threshold over that from rest.
    """
    wide_pa = np.concatenate([[0], np.geomspace(1e-2, 1e5, 200)])
    wide_hz = _steady_rates_hz(neuron, dt_ms, wide_pa)
    if wide_hz[0] or not wide_hz.any():
        raise InputError(
            f"the neurons of '{name}' fire {'without' if wide_hz[0] else 'for no'} input, "
            "so no LIF neuron can stand in for them"
        )
    top_pa = wide_pa[np.argmax(wide_hz >= min(_FITTED_HZ, 0.6 * wide_hz.max()))]
    currents_pa = np.linspace(0, top_pa, 101)[1:]
    rates_hz = _steady_rates_hz(neuron, dt_ms, currents_pa)

    def errors_hz(logs: np.ndarray) -> np.ndarray:
        tau_ms, rheobase_pa, k = np.exp(logs)
        above_pa = np.maximum(currents_pa - rheobase_pa, 1e-300)
        return 1000 / (tau_ms * np.log1p(k * rheobase_pa / above_pa) + dt_ms / 2) - rates_hz

    guess = np.log([max(20, 2 * dt_ms), currents_pa[np.argmax(rates_hz > 0)], 1])
    # A slow membrane would fit steady rates too, but lag behind its input.
    bounds = np.log([[1.001 * dt_ms, 1e-6, 0.1], [max(_SLOWEST_MS, 4 * dt_ms), 1e6, 10]])
    fit = least_squares(errors_hz, guess, bounds=bounds)
    tau_ms, rheobase_pa, k = np.exp(fit.x).tolist()
    span_mv = LIF().threshold_mv - LIF().rest_mv
    leak_ns = rheobase_pa / span_mv
    # For a neuron without synaptic currents: those that bring a spike's charge.
    tau_ms_of_charge = max(neuron.mean_current_pa(1), dt_ms)
    return LIF(
        capacitance_pf=tau_ms * leak_ns,
        leak_ns=leak_ns,
        reset_mv=LIF().threshold_mv - k * span_mv,
        refractory_ms=0,
        tau_ex_ms=getattr(neuron, "tau_ex_ms", tau_ms_of_charge),
        tau_in_ms=getattr(neuron, "tau_in_ms", tau_ms_of_charge),
    )


@torch.no_grad()
def _steady_rates_hz(neuron: Neuron, dt_ms: float, currents_pa: np.ndarray) -> np.ndarray:
    cells = _replace(Population(size=len(currents_pa)), neuron)
    bin_steps, bins = max(round(_SETTLING_MS / dt_ms), 1), _COUNTING_MS // _SETTLING_MS
    counts = Network(Graph(dt_ms=dt_ms, populations={"cells": cells}))(
        {"cells": torch.from_numpy(currents_pa)[None, None]},
        sample_of_step=torch.zeros((1 + bins) * bin_steps),
        bin_steps=bin_steps,
    ).counts["cells"]
    return counts[0, 1:].mean(0).numpy() * 1000 / (bin_steps * dt_ms)
