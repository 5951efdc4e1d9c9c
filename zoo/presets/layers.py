"""A user's `zoo.nn.Sequential` in the place of a config's network.

It becomes a graph like any other, so the checkpoint, the stream and the exports need not know.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from _somatozoo.errors import InputError
from zoo.models import SpikingModel
from zoo.nn.chain import Link, graph_of, name_of
from zoo.nn.layers import Count, Delay, Neurons
from zoo.presets.base import INPUT, Plain
from zoo.readouts.skin_map import OUTPUT


def links_of(layers: Any) -> list[Link]:
    """Return the layers as a chain, or say which of them cannot be in a graph."""
    if not isinstance(layers, nn.Sequential):
        raise InputError(f"`network` must be a zoo.nn.Sequential, not {type(layers).__name__}")
    modules = list(layers)
    links: list[Link] = []
    modules = modules[:-1] if modules and isinstance(modules[-1], Count) else modules
    waiting: dict[type, Any] = {}
    for place, module in enumerate(modules):
        kind = next((x for x in (Neurons, nn.Linear, Delay) if isinstance(module, x)), None)
        before = links[-1].neurons if links else None
        if kind is Neurons:
            fits = (nn.Linear in waiting or not links) and not module.spike_function
        else:
            fits = bool(links) and not waiting if kind is Delay else nn.Linear not in waiting
        if kind is None or not fits or (before and not before.neuron.spikes):
            raise InputError(
                f"network[{place}], a {type(module).__name__}, cannot be part of a config's "
                "network. That is a chain of zoo.nn neurons with named surrogates, each after a "
                "Linear and perhaps a Delay before that. Train other modules in a loop of your own"
            )
        waiting[kind] = module
        if kind is Neurons:
            links.append(Link(module, waiting.get(nn.Linear), waiting.get(Delay)))
            waiting = {}
    if waiting or not links:
        raise InputError("`network` must end with neurons: add zoo.nn.LI after its last Linear")
    for before, (neurons, linear, _) in zip([None, *links], links, strict=False):
        inputs = before.neurons.size if before else linear and linear.in_features
        if linear and (linear.in_features, linear.out_features) != (inputs, neurons.size):
            raise InputError(f"{linear} cannot lead from {inputs} to {neurons.size} neurons")
    return links


def _names(links: list[Link]) -> list[str]:
    names = [INPUT, *map(name_of, range(1, len(links)))]
    return [*names[:-1], OUTPUT] if len(links) > 1 else names


def settings_with(model: Plain, links: list[Link]) -> dict[str, Any]:
    """Return a config's `model` section with these layers for its network.

    The first `Linear` is the encoder. A last layer that never spikes is the readout.
    """
    first, last = links[0], links[-1].neurons
    graph = graph_of([Link(first.neurons), *links[1:]]).model_dump(mode="json")
    names = dict(zip(graph["populations"], _names(links), strict=True))
    graph["populations"] = {names[name]: each for name, each in graph["populations"].items()}
    for projection in graph["projections"]:
        projection |= {end: names[projection[end]] for end in ("source", "target")}
    encoder: Mapping[str, Any] = {"kind": "adapting", "initial_spread_pa": 1, "counts": "auto"}
    encoder = {**encoder, "slow_afferents": first.neurons.size, "rapid_afferents": 0, "lags": [1]}
    read = {"populations": [_names(links)[-1]]}
    readout = dict(model.get("readout", {})) if last.neuron.spikes else {"kind": "voltages"}
    return {
        **model,
        "encoder": encoder,
        "steps_per_sample": 1,
        "coarse_trial_samples": None,
        "network": graph,
        "readout": readout | read,
        "optimisation": {**model.get("optimisation", {}), **_RATES},
    }


# The layers' weights are of the size that PyTorch gives them.
_RATES = {"learning_rate": 0.01, "offset_learning_rate": 0.01, "weight_decay": 0}


@torch.no_grad()
def take_layers(model: SpikingModel, links: list[Link]) -> None:
    """Give a model that was made from `settings_with` the layers' weights and constants."""
    network, names, before = model.network, _names(links), None
    for name, (neurons, linear, delay) in zip(names, links, strict=True):
        if linear is not None and before is None:
            if linear.in_features != model.channels:
                raise InputError(
                    f"the network takes {linear.in_features} inputs, but the data has "
                    f"{model.channels} channels"
                )
            model.encoder.slow_pa.copy_(linear.weight.T * linear.in_features**0.5)  # type: ignore[operator]
        elif linear is not None:
            network.weights_pa[f"{before}->{name}"].copy_(linear.weight.T)
        if linear is not None and linear.bias is not None:
            network.offsets_pa[name].copy_(linear.bias)
        if neurons.recurrent:
            network.weights_pa[f"{name}->{name}"].copy_(neurons.recurrent_weight.T)
        # A step of the layers lasts one of the model's, however long that is.
        stretch = network.graph.dt_ms / neurons.dt_ms
        for key, layer in ((name, neurons), (f"{before}->{name}", delay)):
            for constant, values in layer.constants().items() if layer is not None else ():
                factor = stretch if constant.endswith(("_ms", "_pf")) else 1
                network.constants[key].get_buffer(f"initial_{constant}").copy_(factor * values)
        before = name
