"""From a NIR graph to a network on our engine."""

import graphlib
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import nir
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from _somatozoo.errors import InputError, concerning, parsing
from _somatozoo.files import check_format_version
from zoo.export.imported import ImportedNetwork
from zoo.export.nir_paths import Route, Wiring, kind_of, read_graph
from zoo.network import Graph, Network

NIR_FORMAT = 1
_USUAL_DT_MS = 0.1  # snnTorch's exporter assumes it


class _Soma(NamedTuple):
    neuron: dict[str, Any]
    gain: np.ndarray  # [neuron]: the current in pA that an input of 1 brings
    bias_pa: np.ndarray


def load_nir(path: Path, dt_ms: float | None, spiking_input: bool | None) -> ImportedNetwork:
    with concerning(path):
        graph = read_graph(path)
        with parsing("NIR file"):
            return import_nir(graph, dt_ms, spiking_input)


def import_nir(
    graph: nir.NIRGraph, dt_ms: float | None = None, spiking_input: bool | None = None
) -> ImportedNetwork:
    notes, wiring = graph.metadata, Wiring(graph)
    ours = "somatozoo_format_version" in notes
    if ours:
        check_format_version(int(notes["somatozoo_format_version"]), NIR_FORMAT, "NIR file")
    if dt_ms is None:
        dt_ms = 1000 * float(notes["dt_s"]) if ours else _USUAL_DT_MS
    if not 0 < dt_ms < math.inf:
        raise InputError(f"dt_ms must be positive, not {dt_ms:g}")
    if spiking_input is None:
        spiking_input = ours and notes["input"] == "spikes"
    # Our spikes are Dirac pulses. Those of simulators with a fixed step are 1 for one step.
    spike_area_s = 1.0 if ours else dt_ms / 1000

    populations: dict[str, Any] = {}
    if spiking_input:
        populations[wiring.input] = {
            "size": wiring.sizes[wiring.input],
            "neuron": {"model": "source"},
        }
    weights_pa: dict[tuple[str, str], np.ndarray] = {}
    delays_ms: dict[tuple[str, str], float] = {}
    input_weights, offsets_pa = {}, {}
    for name in wiring.spiking:
        routes, constant = wiring.arriving(name, wiring.sizes[name])
        analog = [r for r in routes if r.source == wiring.input and not spiking_input]
        routes = [r for r in routes if r.source != wiring.input or spiking_input]
        if any(route.delay_s or route.synapse for route in analog):
            raise InputError(
                f"node '{name}' gets the input through a Delay or an LI node, which is supported "
                "for spikes alone: load the graph with spiking_input=True"
            )
        has_branches = "refractory_s" in wiring.nodes[name].metadata or any(
            r.synapse for r in routes
        )
        soma = _lif(wiring, name, routes, dt_ms) if has_branches else _cuba(wiring, name, dt_ms)
        populations[name] = {"size": wiring.sizes[name], "neuron": soma.neuron}
        offsets_pa[name] = soma.bias_pa + soma.gain * constant
        if analog:
            input_weights[name] = sum(soma.gain * route.weights.T for route in analog)
        for route in routes:
            tau_s = (
                wiring.shared(route.synapse, "tau")
                if route.synapse
                else soma.neuron["tau_syn_ms"] / 1000
            )
            pair, added_pa = (
                (route.source, name),
                soma.gain * route.weights.T * spike_area_s / tau_s,
            )
            delay_ms = _whole_steps_ms(name, route.delay_s, dt_ms)
            earlier_pa = weights_pa.get(pair, 0 * added_pa)
            opposed = has_branches and (earlier_pa * added_pa < 0).any()
            if delays_ms.setdefault(pair, delay_ms) != delay_ms or opposed:
                raise InputError(
                    f"'{route.source}' reaches node '{name}' with two delays, or a pair of their "
                    "neurons has synapses of both signs; a projection has one of each"
                )
            weights_pa[pair] = earlier_pa + added_pa
    if not input_weights and not any(source == wiring.input for source, _ in weights_pa):
        raise InputError(f"node '{wiring.input}' reaches no spiking node")
    _delay_the_loops(wiring.input, list(input_weights), delays_ms, dt_ms)

    names = _population_names(list(populations))
    projections = [
        {"source": names[source], "target": names[target], "delay_ms": delay_ms}
        for (source, target), delay_ms in delays_ms.items()
    ]
    settings = {
        "dt_ms": dt_ms,
        "populations": {names[name]: each for name, each in populations.items()},
        "projections": projections,
    }
    network = Network(Graph.parse(settings, "network"))
    for (source, target), values in weights_pa.items():
        network.weights_pa[f"{names[source]}->{names[target]}"].data = _tensor(values)
    for name, values in offsets_pa.items():
        network.offsets_pa[names[name]].data = _tensor(values)
    if spiking_input:
        input_weights = {wiring.input: np.eye(wiring.sizes[wiring.input])}
    return ImportedNetwork(
        network,
        {names[name]: _tensor(values) for name, values in input_weights.items()},
        tuple(names[name] for name in wiring.outputs if name in names),
    )


def _tensor(values: ArrayLike) -> Tensor:
    return torch.tensor(values, dtype=torch.float32).contiguous()


def _membrane(wiring: Wiring, name: str) -> tuple[float, np.ndarray, np.ndarray]:
    """τ in ms (infinite without a leak), and each neuron's r and v_leak."""
    kind, r = kind_of(wiring.nodes[name]), wiring.values(name, "r").ravel()
    if kind == "IF":
        return math.inf, r, 0 * r
    tau_ms = 1000 * wiring.shared(name, "tau_mem" if kind == "CubaLIF" else "tau")
    return tau_ms, r, wiring.values(name, "v_leak").ravel()


def _cuba(wiring: Wiring, name: str, dt_ms: float) -> _Soma:
    """Each neuron's V is counted from its reset, in units of the way to its threshold."""
    tau_ms, r, v_leak = _membrane(wiring, name)
    reset = wiring.values(name, "v_reset").ravel()
    span = wiring.values(name, "v_threshold").ravel() - reset
    if (span <= 0).any():
        raise InputError(f"node '{name}': v_reset must lie below v_threshold")
    leaks, has_synapse = tau_ms < math.inf, kind_of(wiring.nodes[name]) == "CubaLIF"
    # Without a synapse to filter it, a constant input does what v_leak does.
    rests = (v_leak - reset) / span * leaks
    rest = wiring.shared(name, "v_leak", rests) if has_synapse else 0.0
    neuron = {
        "model": "cuba",
        "capacitance_pf": tau_ms if leaks else 1000.0,
        "leak_ns": float(leaks),
        "rest_mv": rest,
        "threshold_mv": 1.0,
        "tau_syn_ms": 1000 * wiring.shared(name, "tau_syn") if has_synapse else dt_ms,
        "surrogate_width_mv": 0.1,
    }
    w_in = wiring.values(name, "w_in").ravel() if has_synapse else 1.0
    return _Soma(neuron, r * w_in / span, rests - rest)


def _lif(wiring: Wiring, name: str, routes: list[Route], dt_ms: float) -> _Soma:
    """A node behind LI branches is our LIF: its V starts at 0, and v_leak is a constant input."""
    notes = wiring.nodes[name].metadata
    if kind_of(wiring.nodes[name]) == "CubaLIF" or not all(route.synapse for route in routes):
        raise InputError(
            f"node '{name}' has LI synapses or a refractory period, so it must be a LIF or an IF "
            "that takes all its spikes through LI nodes"
        )
    tau_ms, resistances, v_leak = _membrane(wiring, name)
    r = float(np.abs(resistances).max()) or 1.0
    gain, leaks, rest_mv = resistances / r, tau_ms < math.inf, float(notes.get("rest_mv", 0))
    neuron = {
        "capacitance_pf": (tau_ms if leaks else 1000) / r,
        "leak_ns": leaks / r,
        "rest_mv": rest_mv,
        "reset_mv": rest_mv + wiring.shared(name, "v_reset"),
        "threshold_mv": rest_mv + wiring.shared(name, "v_threshold"),
        "refractory_ms": 1000 * float(notes.get("refractory_s", 0)),
    }
    for key, sign in (("tau_ex_ms", 1), ("tau_in_ms", -1)):
        taus_s = [
            wiring.shared(str(route.synapse), "tau")
            for route in routes
            if (sign * gain * route.weights.T > 0).any()
        ]
        tau_s = wiring.shared(name, f"the {key} of LI branches", np.array(taus_s or [dt_ms / 1000]))
        neuron[key] = dt_ms if math.isclose(1000 * tau_s, dt_ms, rel_tol=1e-6) else 1000 * tau_s
    if not math.isinf(tau_ms) and math.isclose(tau_ms, dt_ms, rel_tol=1e-6):
        neuron["capacitance_pf"] *= 1 + 1e-12  # or rounding might make τ shorter than a step
    return _Soma(neuron, gain, v_leak / r)


def _whole_steps_ms(name: str, delay_s: float, dt_ms: float) -> float:
    steps = 1000 * delay_s / dt_ms
    if not math.isclose(steps, round(steps), rel_tol=1e-5):
        raise InputError(
            f"the delay of {1000 * delay_s:g} ms before node '{name}' is not a whole number of "
            f"steps of {dt_ms:g} ms; give another dt_ms"
        )
    return round(steps) * dt_ms


def _delay_the_loops(
    start: str, fed: list[str], delays_ms: dict[tuple[str, str], float], dt_ms: float
) -> None:
    """A loop without a Delay node closes on the next step, at its node nearest to the input."""
    order = [start, *fed]
    for name in order:
        order += [t for s, t in delays_ms if s == name and t not in order]
    while True:
        sorter: Any = graphlib.TopologicalSorter()
        for source, target in (pair for pair, delay_ms in delays_ms.items() if not delay_ms):
            sorter.add(target, source)
        try:
            return sorter.prepare()
        except graphlib.CycleError as error:
            loop = list(zip(error.args[1], error.args[1][1:], strict=False))
            last = min(loop, key=lambda pair: [*order, pair[1]].index(pair[1]))
            delays_ms[last] = dt_ms


def _population_names(nodes: list[str]) -> dict[str, str]:
    """A node keeps its name if a population may have it. snnTorch's '1' becomes 'node_1'."""
    names: dict[str, str] = {}
    for node in nodes:
        name = re.sub(r"[^A-Za-z0-9]", "_", node)
        while (
            not name[:1].isalpha()
            or name in names.values()
            or hasattr(torch.nn.ParameterDict(), name)
        ):
            name = f"node_{name}"
        names[node] = name
    return names
