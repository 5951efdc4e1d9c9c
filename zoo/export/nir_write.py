"""A network as a NIR graph, in seconds, millivolts from rest, and picoamperes.

    source -> Delay -> Linear (w > 0) -> LI (τ_ex) -> LIF
                    -> Linear (w < 0) -> LI (τ_in) ->

A spike is a Dirac pulse, as in NIR's equations. So nothing depends on the time step.

This is `--to nir`, which keeps delays and both synapses. Only our own simulator of NIR's equations
has run it. **A simulator whose spikes are 1 for one step must divide them by its step.** `v_leak`
holds a constant current. With `--approximate`, LIF neurons stand in for others, and a refractory
period goes into the metadata as `refractory_s`, which `zoo.load_nir` reads. A network with unitless
neurons, direct projections, or constants or delays for each neuron gets the portable form.
"""

import io
from pathlib import Path
from typing import Any, NamedTuple

import nir
import numpy as np
import torch

from _somatozoo.errors import InputError
from _somatozoo.files import replacing
from zoo.export.agreement import Agreement
from zoo.export.nir_read import NIR_FORMAT, import_nir
from zoo.models import SpikingModel
from zoo.network import Network
from zoo.neurons import LIF, Cuba

_CHECKED_SHAPE, _CHECKED_STEPS_PER_SAMPLE = (2, 20), 50  # trials and samples


class Terminals(NamedTuple):
    """The populations at which a model's encoder and readout meet its network."""

    input: str
    outputs: tuple[str, ...]

    @classmethod
    def of(cls, model: SpikingModel) -> "Terminals":
        return cls(model.inputs.population, tuple(model.readout.populations))


def write_nir(network: Network, ends: Terminals, path: Path, notes: dict[str, str]) -> Agreement:
    """Write the file only if it passes NIR's type checks and gives the same spikes, read back."""
    content = io.BytesIO()
    nir.write(content, to_nir(network, ends, notes))
    agreement = _check(network, ends, nir.read(content, type_check=True))
    with replacing(path) as temporary:
        temporary.write_bytes(content.getvalue())
    return agreement


@torch.no_grad()
def to_nir(network: Network, ends: Terminals, notes: dict[str, str]) -> nir.NIRGraph:
    """`network` has only LIF and Cuba neurons and spike sources. `notes` join the metadata."""
    graph, sizes = network.graph, network.layout.sizes
    nodes: dict[str, nir.NIRNode] = {}
    edges: list[tuple[str, str]] = []

    def add(name: str, node: nir.NIRNode, *sources: str) -> str:
        if name in nodes:
            raise InputError(f"two NIR nodes would be named '{name}'; rename the population")
        nodes[name] = node
        edges.extend((source, name) for source in sources)
        return name

    for name, population in graph.populations.items():
        neuron: Any = population.neuron
        full = np.ones(sizes[name])
        if name != ends.input and not network.layout.incoming[name]:
            raise InputError(f"nothing projects to '{name}', and a NIR node needs an input")
        if population.is_source:
            add(name, nir.Input(np.array(full.shape)))
            continue
        feeds = []
        if name == ends.input:
            feeds.append(add(f"{name}__current", nir.Input(np.array(full.shape))))
        for kind, (tau_ms, sign) in _synapses(neuron).items():
            branches = []
            for projection in network.layout.incoming[name]:
                weights_pa = network.effective_weights_pa()[projection.name].T.numpy()
                weights_pa = np.where(sign * weights_pa >= 0, weights_pa, 0)
                # A projection keeps one branch even if it is empty, so the graph stays whole.
                if not weights_pa.any() and (sign < 0) != (projection.sign == "inhibitory"):
                    continue
                source, path = projection.source, f"{projection.source}__to__{name}"
                if projection.delay_ms:
                    if f"{path}__delay" not in nodes:
                        delay_s = np.full(sizes[source], projection.delay_ms / 1000)
                        add(f"{path}__delay", nir.Delay(delay_s), source)
                    source = f"{path}__delay"
                if isinstance(neuron, Cuba):  # its synapse has no gain of its own
                    weights_pa = weights_pa.astype(float) * tau_ms / 1000
                branches.append(add(f"{path}__{kind}", nir.Linear(weights_pa), source))
            if isinstance(neuron, Cuba):
                feeds += branches
            elif branches:
                tau_s = tau_ms / 1000 * full  # with r = τ, a spike adds its weight to the current
                feeds.append(add(f"{name}__{kind}", nir.LI(tau_s, tau_s, 0 * full), *branches))

        bias_pa = network.offsets_pa[name] + (population.bias_pa + population.mean_noise_pa)
        soma, rest_of_bias_pa = _soma(name, neuron, bias_pa.double().numpy())
        if rest_of_bias_pa.any():
            feeds = [add(f"{name}__bias", nir.Affine(np.diag(full), rest_of_bias_pa), *feeds)]
        add(name, soma, *feeds)
    senders = {projection.source for projection in graph.projections}
    for name in dict.fromkeys([*ends.outputs, *(n for n in sizes if n not in senders)]):
        add(f"{name}__spikes", nir.Output(np.array([sizes[name]])), name)
    metadata = {
        "somatozoo_format_version": NIR_FORMAT,
        "dt_s": graph.dt_ms / 1000,
        "input": "spikes" if graph.populations[ends.input].is_source else "current",
        "units": "seconds, millivolts, picoamperes; a spike is a Dirac pulse",
    }
    return nir.NIRGraph(nodes, edges, metadata | notes)


def _synapses(neuron: LIF | Cuba) -> dict[str, tuple[float, int]]:
    """Each branch's time constant in ms, and the sign of its weights."""
    taus_ms = (
        (neuron.tau_ex_ms, neuron.tau_in_ms) if isinstance(neuron, LIF) else [neuron.tau_syn_ms] * 2
    )
    return {"excitatory": (taus_ms[0], 1), "inhibitory": (taus_ms[1], -1)}


def _soma(name: str, neuron: LIF | Cuba, bias_pa: np.ndarray) -> tuple[nir.NIRNode, np.ndarray]:
    """The spiking node, and the constant current that it does not hold itself."""
    full = np.ones_like(bias_pa)
    tau_s = neuron.capacitance_pf / neuron.leak_ns / 1000 if neuron.leak_ns else np.inf
    if isinstance(neuron, Cuba):
        if not neuron.leak_ns:
            raise InputError(f"NIR has no node for '{name}': a cuba neuron without a leak")
        taus_s = neuron.tau_syn_ms / 1000 * full, tau_s * full
        levels_mv = neuron.rest_mv * full, neuron.threshold_mv * full, 0 * full
        return nir.CubaLIF(*taus_s, full / neuron.leak_ns, *levels_mv), bias_pa
    shared = {
        "v_threshold": (neuron.threshold_mv - neuron.rest_mv) * full,
        "v_reset": (neuron.reset_mv - neuron.rest_mv) * full,
        "metadata": {"refractory_s": neuron.refractory_ms / 1000, "rest_mv": neuron.rest_mv},
    }
    if not neuron.leak_ns:
        return nir.IF(1000 / neuron.capacitance_pf * full, **shared), bias_pa
    return nir.LIF(
        tau_s * full, full / neuron.leak_ns, bias_pa / neuron.leak_ns, **shared
    ), 0 * full


@torch.no_grad()
def _check(network: Network, ends: Terminals, graph: nir.NIRGraph) -> Agreement:
    neuron: Any = network.graph.populations[ends.input].neuron
    random, size = np.random.default_rng(0), network.layout.sizes[ends.input]
    levels = random.random((*_CHECKED_SHAPE, size)).repeat(_CHECKED_STEPS_PER_SAMPLE, 1)
    if network.graph.populations[ends.input].is_source:
        inputs = random.poisson(levels * 0.04 * network.graph.dt_ms)  # up to 40 Hz
    else:  # up to a little more than it takes to fire within 20 steps
        conductance_ns = neuron.leak_ns + neuron.capacitance_pf / (20 * network.graph.dt_ms)
        inputs = levels * conductance_ns * (neuron.threshold_mv - neuron.rest_mv)
    values = torch.from_numpy(inputs).float()
    ours = network({ends.input: values}, bin_steps=1).counts
    theirs = import_nir(graph)(values, bin_steps=1).counts
    agreement = Agreement.total([Agreement.of(ours[n].numpy(), theirs[n].numpy()) for n in ours])
    if not agreement.suffices(network):
        raise InputError(f"read back, the graph gives {agreement}, so nothing was written")
    return agreement
