"""From a NIR graph to a network on our engine.

It takes one `Input`, and `LIF`, `CubaLIF`, `IF`, `Linear`, `Affine`, `Scale`, `Delay`, `Flatten`,
`LI` as a synapse or a readout, subgraphs and loops, with constants and delays for each neuron.
Anything else, such as convolution, is refused with the node's name. A loop without a `Delay` closes
on the next step. A graph that is no chain, or has `LI` synapses, has no `layers`: train it through
`imported(inputs).counts`.

snnTorch's exporter writes a reset to zero whatever the network used. For `reset="zero"`, its
`Synaptic` and `RLeaky` must have had `reset_delay=False`. Without `spiking_input`, the first layer
stays off a chip.
"""

import logging
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import nir
import numpy as np
import torch

from _somatozoo.errors import InputError, concerning, parsing
from _somatozoo.files import check_format_version
from zoo.export.blueprint import Blueprint, memoryless, one_or_each, tau_ms_of, whole_steps
from zoo.export.imported import ImportedNetwork, imported
from zoo.export.nir_paths import INTEGRATING, SPIKING, Route, Wiring, kind_of, read_graph

log = logging.getLogger(__name__)

NIR_FORMAT = PORTABLE_FORMAT = 1
USUAL_DT_MS = 0.1  # snnTorch's exporter assumes it
# The neuron's reset for each choice. Like the step, "subtract" is snnTorch's.
_RESETS = {
    "zero": "zero",
    "subtract": "subtract_guarded",
    "subtract_late": "subtract_late",
    "subtract_always": "subtract",
}


class _Soma(NamedTuple):
    neuron: dict[str, Any]
    gain: np.ndarray  # [neuron]: the current in pA that an input of 1 brings
    bias_pa: np.ndarray


def load_nir(
    path: Path, dt_ms: float | None, spiking_input: bool | None, reset: str | None = None
) -> ImportedNetwork:
    if reset not in (None, *_RESETS):
        raise InputError(f"reset cannot be {reset!r}; the choices are {', '.join(_RESETS)}")
    with concerning(path):
        graph, unstated = read_graph(path)
        with parsing("NIR file"):
            network = import_nir(graph, dt_ms, spiking_input, _RESETS[reset or "zero"])
    if unstated and reset is None:
        log.warning(
            "%s does not state how %s reset, so a reset to zero is assumed. If the network was "
            'trained to subtract the threshold, load it with reset="subtract"',
            *(path, " and ".join(map(repr, unstated))),
        )
    return network


def import_nir(
    graph: nir.NIRGraph,
    dt_ms: float | None = None,
    spiking_input: bool | None = None,
    reset: str = "zero",
) -> ImportedNetwork:
    notes, wiring = graph.metadata, Wiring(graph)
    ours, portable = (f"somatozoo_{kind}_version" in notes for kind in ("format", "portable"))
    if ours:
        check_format_version(int(notes["somatozoo_format_version"]), NIR_FORMAT, "NIR file")
    if portable:
        check_format_version(int(notes["somatozoo_portable_version"]), PORTABLE_FORMAT, "NIR file")
    if dt_ms is None:
        dt_ms = 1000 * float(notes["dt_s"]) if ours else USUAL_DT_MS
    if not 0 < dt_ms < math.inf:
        raise InputError(f"dt_ms must be positive, not {dt_ms:g}")
    if spiking_input is None:
        spiking_input = (ours or portable) and notes["input"] == "spikes"
    names = _population_names([*wiring.populations, wiring.input])
    sizes = {names[name]: size for name, size in wiring.sizes.items()}
    plan = Blueprint(dt_ms, names[wiring.input], spiking_input, sizes)
    for name in wiring.populations:
        _add_population(plan, wiring, name, names, reset, ours)
    if not any(source == plan.input for source, _ in plan.weights):
        raise InputError(f"node '{wiring.input}' reaches no spiking node")
    plan.delay_the_loops()
    plan.outputs = tuple(
        names[name] for name in wiring.outputs if spiking_input or name != wiring.input
    )
    return imported(plan)


def _add_population(
    plan: Blueprint, wiring: Wiring, name: str, names: dict[str, str], reset: str, ours: bool
) -> None:
    routes, constant = wiring.arriving(name, wiring.sizes[name])
    dt_ms, node = plan.dt_ms, wiring.nodes[name]
    spikes = [route for route in routes if route.source != wiring.input or plan.spiking_input]
    if sum(bool(route.synapse) for route in routes) > sum(bool(route.synapse) for route in spikes):
        raise InputError(
            f"node '{name}' gets the input through an LI node, which is supported for spikes "
            "alone: load the graph with spiking_input=True"
        )
    has_branches = "refractory_s" in node.metadata or any(route.synapse for route in routes)
    if has_branches:
        soma = _lif(wiring, name, spikes, dt_ms)
    elif ours or (kind_of(node) == "CubaLIF" and np.any(node.v_leak != node.v_reset)):
        soma = _cuba(wiring, name, dt_ms)
    else:
        soma = _leaky(wiring, name, dt_ms, reset)
    has_synapses = soma.neuron.get("model") not in ("leaky", "li")
    if has_synapses and reset != "zero":
        raise InputError(
            f"node '{name}' has LI synapses or a v_leak apart from its reset, and such neurons "
            "cannot reset by subtraction"
        )
    plan.neurons[target := names[name]] = soma.neuron
    plan.offsets[target] = torch.tensor(soma.bias_pa + soma.gain * constant).float()
    for route in routes:
        pair, weights = (names[route.source], target), soma.gain * route.weights.T
        if has_synapses and any(route is each for each in spikes):
            # Our spikes are Dirac pulses. Those of simulators with a fixed step are 1 for a step.
            tau_s = wiring.shared(route.synapse, "tau") if route.synapse else None
            weights = (
                weights
                * (1 if ours else dt_ms / 1000)
                / (tau_s or soma.neuron["tau_syn_ms"] / 1000)
            )
        steps, added = whole_steps(name, route.delay_s, dt_ms), torch.tensor(weights).float()
        if route.target_delay_s is not None:
            if len(routes) > 1 or soma.bias_pa.any():
                raise InputError(
                    f"node '{name}' follows a Delay that differs between its neurons, so it can "
                    "have no other input or v_leak; put the Delay before the weights"
                )
            plan.target_delays[pair] = whole_steps(name, route.target_delay_s, dt_ms)
        earlier = plan.weights.get(pair, 0 * added)
        if np.any(plan.delays.setdefault(pair, steps) != steps) or (
            has_branches and (earlier * added < 0).any()
        ):
            raise InputError(
                f"'{route.source}' reaches node '{name}' with two delays, or a pair of their "
                "neurons has synapses of both signs; a projection has one of each"
            )
        plan.weights[pair] = earlier + added


def _leaky(wiring: Wiring, name: str, dt_ms: float, reset: str) -> _Soma:
    """One Euler step of the node's equations, with each neuron's V counted from its reset."""
    kind, nothing = kind_of(wiring.nodes[name]), np.zeros(wiring.sizes[name])
    if kind not in (*SPIKING, *INTEGRATING):
        return _Soma(memoryless(dt_ms), nothing + 1, nothing)

    def values(field: str) -> np.ndarray:
        return nothing + wiring.values(name, field).ravel()

    def loss(field: str) -> np.ndarray:
        if dt_ms > (shortest_ms := 1000 * values(field).min()) * (1 + 1e-6):  # files hold float32
            raise InputError(
                f"node {name}: dt_ms {dt_ms:g} exceeds its time constant of {shortest_ms:g} ms"
            )
        return dt_ms / 1000 / values(field)

    has_synapse, base = kind.startswith("Cuba"), values("v_reset") if kind in SPIKING else nothing
    leak = nothing if kind == "IF" else loss("tau_mem" if has_synapse else "tau")
    gain = values("r") * (dt_ms / 1000 if kind == "IF" else leak)
    bias = nothing if kind == "IF" else leak * (values("v_leak") - base)
    neuron = {"model": "li", "tau_ms": tau_ms_of(leak, dt_ms)}
    if has_synapse:
        if bias.any():
            raise InputError(f"node '{name}': a {kind} with a v_leak is not supported")
        gain = gain * values("w_in") * loss("tau_syn")
        if (loss("tau_syn") < 1 - 1e-6).any():
            neuron["tau_synapse_ms"] = tau_ms_of(loss("tau_syn"), dt_ms)
    if kind in SPIKING:
        if ((span := values("v_threshold") - base) <= 0).any():
            raise InputError(f"node '{name}': v_reset must lie below v_threshold")
        neuron |= {"model": "leaky", "threshold": one_or_each(span), "reset": reset}
        neuron["surrogate_width"] = float(np.median(span))
    return _Soma(neuron, gain, bias)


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
    if kind_of(wiring.nodes[name]) not in ("LIF", "IF") or not all(
        route.synapse for route in routes
    ):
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
