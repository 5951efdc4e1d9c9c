"""A network in the form of NIR that snnTorch, Norse and SpikingJelly all read alike.

    Input -> Affine -> LIF -> Affine -> CubaLIF -> Output

A step lasts 0.1 ms, a spike is 1 for one step, and every threshold is 1. Gains and constant
currents are in the Affine nodes.

The input is the afferents' current (`model.encoder(signals)`), or a force model's spikes. The
output is the last population that the readout takes. A synapse reaches the membrane in the same
step, and filters the bias too. With `--approximate`:

- delays and refractory periods are dropped, and a reset by subtraction becomes one to zero;
- one synapse serves excitation and inhibition, and a spike keeps its charge;
- the adaptation of an AdLIF neuron becomes a leak, which is a poor likeness;
- a LIF neuron stands in for AdExp and Izhikevich, fitted to the steady rates up to 60 Hz.

The cuneate and Xylo neurons are always refused. None of the three simulators reads an `LI` readout,
and SpikingJelly reads no time constants for each neuron. Both are written, with a warning.
"""

import dataclasses
import io
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nir
import numpy as np
import torch
from torch import Tensor

from _somatozoo.errors import InputError
from _somatozoo.files import replacing
from zoo.export.blueprint import Blueprint, loss_of, memoryless, one_or_each, tau_ms_of, with_values
from zoo.export.imported import imported
from zoo.export.nir_limits import fitted_lif
from zoo.export.nir_read import PORTABLE_FORMAT, USUAL_DT_MS, import_nir
from zoo.models import SpikingModel
from zoo.neurons import LIF, NEURONS

log = logging.getLogger(__name__)

_STEP_S = USUAL_DT_MS / 1000
_CHECKED_SHAPE, _CHECKED_STEPS_PER_SAMPLE = (2, 10), 40  # trials and samples


@torch.no_grad()
def of_model(model: SpikingModel) -> tuple[Blueprint, set[tuple[str, str]]]:
    """Return a model's network as it is, and the pairs whose spikes pass no synapse."""
    network, fed = model.network, model.inputs.population
    graph, sizes, neurons = network.graph, dict(network.layout.sizes), network.neurons()
    spiking = graph.populations[fed].is_source
    start = fed if spiking else f"{fed}__current"
    plan = Blueprint(graph.dt_ms, start, spiking, sizes | {start: sizes[fed]})
    plan.weights |= {} if spiking else {(start, fed): torch.eye(sizes[fed])}
    for name, population in network.layout.populations.items():
        if name != fed and not network.layout.incoming[name]:
            raise InputError(f"nothing projects to '{name}', and a NIR node needs an input")
        if name != start:
            plan.neurons[name] = with_values(neurons[name])
            constant = population.bias_pa + population.mean_noise_pa
            plan.offsets[name] = network.offsets_pa[name] + constant
    for each in graph.projections:
        plan.weights[each.source, each.target] = network.effective_weights_pa()[each.name]
        steps = network.delays().get(each.name, torch.tensor(graph.delay_steps(each)))
        plan.delays[each.source, each.target] = steps.round().numpy()
    senders = {each.source for each in graph.projections}
    read = [name for name in sizes if name in model.readout.populations]
    plan.outputs = tuple(dict.fromkeys([read[-1], *(x for x in sizes if x not in senders)]))
    return plan, {(each.source, each.target) for each in graph.projections if graph.is_direct(each)}


@torch.no_grad()
def nearest(plan: Blueprint, direct: set[tuple[str, str]]) -> tuple[Blueprint, list[str]]:
    """Return the nearest network of `leaky` and `li` neurons without delays, and what it lacks."""
    near = dataclasses.replace(
        plan, neurons={}, weights={}, offsets={}, delays={}, target_delays={}
    )
    lost: list[str] = []
    for name, neuron in plan.neurons.items():
        arriving = {pair: w.detach() for pair, w in plan.weights.items() if pair[1] == name}
        spikes = [pair for pair in arriving if plan.spiking_input or pair[0] != plan.input]
        through = [arriving[pair] for pair in spikes if pair not in direct]
        near.neurons[name], bias, gains, lacks = _leaky(name, neuron, through, plan.dt_ms)
        near.offsets[name], lost = (plan.offsets[name].detach() + bias).float(), lost + lacks
        for pair, weights in arriving.items():
            passes = pair in spikes and pair not in direct
            near.weights[pair] = weights * (torch.where(weights > 0, *gains) if passes else 1)
            if gains != (1, 1) and pair in spikes and not passes:
                lost.append(f"the direct synapses onto '{name}' beside its filtered ones")
    near.delay_the_loops()
    for pair in plan.weights:
        if (
            np.any(plan.delays.get(pair, 0) != near.delays.get(pair, 0))
            or pair in plan.target_delays
        ):
            lost.append("the delays of {}->{}".format(*pair))
    return near, lost


def _leaky(
    name: str, given: dict[str, Any], through: list[Tensor], dt_ms: float
) -> tuple[dict[str, Any], float, tuple[float, float], list[str]]:
    """Return the neuron, a current to add, the gains of excitation and inhibition, and losses.

    `through` are the weights that pass its synapses. The unit of its input stays the same.
    """
    model, own = given["model"], {key: np.asarray(x) for key, x in given.items()}
    lost = [f"the reset by subtraction of '{name}'"] * (given.get("reset", "zero") != "zero")
    if model in ("li", "leaky"):
        return given | ({"reset": "zero"} if lost else {}), 0, (1, 1), lost
    if model == "adlif":  # in a steady state, w = a·V acts as a further leak
        loss = (loss_of(own["tau_ms"], dt_ms) * (1 + own["a"])).clip(max=1)
        leaky = {"tau_ms": tau_ms_of(loss, dt_ms), "tau_synapse_ms": given["tau_synapse_ms"]}
        leaky["threshold"] = one_or_each(own["threshold"] * (1 + own["a"]) / loss)
        lost += [f"the adaptation of '{name}'"] * bool(own["a"].any() or own["b"].any())
        return leaky | {"model": "leaky"}, 0, (1, 1), lost
    if model not in ("lif", "cuba", "adexp", "izhikevich"):
        raise InputError(
            f"NIR cannot express the {model} neurons of '{name}', and no LIF neuron comes near "
            "them, even with --approximate. Export this model to C or ONNX"
        )
    typical = {key: np.median(x) if x.ndim else given[key] for key, x in own.items()}
    neuron: Any = NEURONS.classes[model].parse(typical)
    if model in ("adexp", "izhikevich"):
        lost.append(f"the {type(neuron).__name__} neurons of '{name}'")
        neuron = fitted_lif(name, neuron, dt_ms)
    reset_mv, taus_ms = 0.0, [getattr(neuron, "tau_syn_ms", dt_ms)] * 2
    if isinstance(neuron, LIF):
        reset_mv = neuron.reset_mv
        lost += [f"the refractory period of '{name}'"] * bool(neuron.held_steps(dt_ms))
        inhibits, excites = (any((sign * w > 0).any() for w in through) for sign in (-1, 1))
        both = neuron.tau_ex_ms, neuron.tau_in_ms
        taus_ms = [both[not excites], both[inhibits]] if through else taus_ms
        lost += [f"the second synapse of '{name}'"] * (taus_ms[0] != taus_ms[1])
    # The input passes the one synapse too, which adds it up over τ_syn. The rest grows to match.
    steps = taus_ms[0] / dt_ms
    leaky = {
        "model": "leaky",
        "tau_ms": tau_ms_of(dt_ms * neuron.leak_ns / neuron.capacitance_pf, dt_ms),
        "tau_synapse_ms": tau_ms_of(1 / steps, dt_ms),
        "threshold": (neuron.threshold_mv - reset_mv) * neuron.capacitance_pf / dt_ms * steps,
    }
    return leaky, neuron.leak_ns * (neuron.rest_mv - reset_mv), (steps, taus_ms[1] / dt_ms), lost


def to_portable(plan: Blueprint, notes: Mapping[str, str]) -> nir.NIRGraph:
    """`plan` is one that `nearest` has made."""
    nodes: dict[str, nir.NIRNode] = {"input": nir.Input(np.array([plan.sizes[plan.input]]))}
    edges: list[tuple[str, str]] = []
    gives = {name: f"{name}_neurons" for name in plan.neurons} | {plan.input: "input"}
    for name, neuron in plan.neurons.items():
        soma, gain = _soma(neuron, plan.sizes[name], plan.dt_ms)
        sources = [source for source, target in plan.weights if target == name]
        for source in sources:
            weights = (gain[:, None] * plan.weights[source, name].T.numpy()).astype(np.float32)
            bias = (gain * plan.offsets[name].numpy() * (source == sources[0])).astype(np.float32)
            link = f"{'input' if source == plan.input else source}_to_{name}"
            nodes[link] = nir.Affine(weights, bias)
            edges.append((gives[source], link))
            if source == name:  # snnTorch's importer miswires a loop of only two nodes
                nodes[again := f"{link}_again"] = nir.Linear(np.eye(len(weights), dtype=np.float32))
                edges.append((link, link := again))
            edges += [(link, gives[name])] * (soma is not None)
        if soma is None:
            gives[name] = link
        else:
            nodes[gives[name]] = soma
    for number, name in enumerate(plan.outputs):
        nodes[shown := f"output{number or ''}"] = nir.Output(np.array([plan.sizes[name]]))
        edges.append((gives[name], shown))
    metadata = {
        "somatozoo_portable_version": PORTABLE_FORMAT,
        "dt_s": _STEP_S,
        "model_dt_s": plan.dt_ms / 1000,
        "input": "spikes" if plan.spiking_input else "current",
    }
    return nir.NIRGraph(nodes, edges, metadata | dict(notes))


def _soma(neuron: dict[str, Any], size: int, dt_ms: float) -> tuple[nir.NIRNode | None, np.ndarray]:
    """Return the node, and what each neuron's input must be multiplied by."""
    ones = np.ones(size, np.float32)
    if neuron == memoryless(dt_ms):
        return None, ones
    steps, synapse_steps = (
        (ones / loss_of(neuron.get(key, 0), dt_ms)).astype(np.float32)
        for key in ("tau_ms", "tau_synapse_ms")
    )
    filters = (synapse_steps > 1).any()
    # In float32 one step is a little less than 0.1 ms, which SpikingJelly would refuse.
    taus_s = [_STEP_S * np.maximum(each, 1 + 3e-7) for each in (synapse_steps, steps)]
    if neuron["model"] == "li":
        if filters:
            return nir.CubaLI(*taus_s, steps, 0 * ones, w_in=synapse_steps), ones
        return nir.LI(taus_s[1], ones, 0 * ones), steps
    gain, levels = ones / np.asarray(neuron["threshold"]), (0 * ones, ones, 0 * ones)
    # Norse ignores a LIF's r, and with r = 1 snnTorch needs one τ.
    if filters or np.ptp(steps) or steps[0] > 1e6:
        return nir.CubaLIF(*taus_s, steps, *levels, w_in=synapse_steps), gain
    return nir.LIF(taus_s[1], ones, *levels), gain * steps


def write_portable(plan: Blueprint, path: Path, notes: Mapping[str, str]) -> None:
    """Write the file only if it passes NIR's type checks and, read back, does as the plan does."""
    content = io.BytesIO()
    nir.write(content, to_portable(plan, notes))
    _check(plan, nir.read(content, type_check=True))
    with replacing(path) as temporary:
        temporary.write_bytes(content.getvalue())
    neurons = [each for each in plan.neurons.values() if each != memoryless(plan.dt_ms)]
    if any(each["model"] == "li" for each in neurons):
        log.warning("the file has an LI node, which snnTorch, Norse and SpikingJelly do not read")
    if any(np.ndim(each.get(key, 0)) for each in neurons for key in ("tau_ms", "tau_synapse_ms")):
        log.warning("each neuron has its own time constants, which SpikingJelly does not read")
    if len(plan.outputs) > 1:
        log.warning("the file has several outputs, and snnTorch and SpikingJelly return one")


def made_up_input(plan: Blueprint) -> Tensor:
    """Return [trial, step, channel] input that makes the first neurons fire."""
    random = np.random.default_rng(0)
    levels = random.random((*_CHECKED_SHAPE, plan.sizes[plan.input]))
    levels = levels.repeat(_CHECKED_STEPS_PER_SAMPLE, 1)
    if plan.spiking_input:
        return torch.from_numpy(random.poisson(0.04 * levels)).float()
    name, weights = next(iter(plan.input_weights().items()))
    neuron = plan.neurons[name]
    losses = [loss_of(neuron.get(key, 0), plan.dt_ms) for key in ("tau_ms", "tau_synapse_ms")]
    enough = np.mean(np.asarray(neuron.get("threshold", 1)) * (losses[0] + 0.05) * losses[1])
    return torch.from_numpy(levels * enough / float(weights.norm(dim=0).mean() + 1e-30)).float()


def _check(plan: Blueprint, graph: nir.NIRGraph) -> None:
    inputs = made_up_input(plan)
    ours, theirs = (
        each.predict(inputs).abs().sum() for each in (imported(plan), import_nir(graph))
    )
    if not abs(ours - theirs) <= 0.02 * ours + 2:
        raise InputError(
            f"read back, the graph's output totals {theirs:g} for the network's {ours:g}, so "
            "nothing was written"
        )
