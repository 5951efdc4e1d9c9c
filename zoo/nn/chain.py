"""Run a chain of layers as one graph, on the engine that the configs use."""

import functools
import json
import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from _somatozoo.errors import InputError
from zoo.network import Graph, NetworkState
from zoo.network.activity import Run, resting_state
from zoo.network.device import widened
from zoo.network.engines import PURE, run_engine
from zoo.network.layout import Layout

log = logging.getLogger(__name__)

INPUT = "input"
States = dict[Any, Tensor | None]  # by a layer's place; a missing one is at rest


class Link(NamedTuple):
    """A layer of neurons, with the `Linear` and the `Delay` before it if it takes spikes."""

    neurons: Any
    linear: nn.Linear | None = None
    delay: Any = None


def name_of(place: int) -> str:
    return INPUT if place < 0 else f"layer{place}"


def graph_of(links: Sequence[Link]) -> Graph:
    """Return a chain's graph. Its populations are `input`, if that is spikes, and `layer0` on."""
    return _layout(links).graph


def _layout(links: Sequence[Link]) -> Layout:
    return _cached_layout(
        tuple(
            (neurons.description, linear and linear.in_features, delay and delay.most_steps)
            for neurons, linear, delay in links
        )
    )


@functools.lru_cache(256)
def _cached_layout(links: tuple[tuple[str, int | None, int | None], ...]) -> Layout:
    populations: dict[str, Any] = {}
    projections = []
    for place, (description, inputs, most_steps) in enumerate(links):
        population, dt_ms, recurrent = json.loads(description)
        name = name_of(place)
        if inputs and not place:
            populations[INPUT] = {"size": inputs, "neuron": {"model": "source"}}
        populations[name] = population
        if inputs:
            own_delays = {"max_delay_ms": most_steps * dt_ms} if most_steps else {}
            ends = {"source": name_of(place - 1), "target": name}
            projections.append(ends | {"delay_ms": 0, "direct": True} | own_delays)
        if recurrent:
            projections.append({"source": name, "target": name, "delay_ms": dt_ms, "direct": True})
    graph = {"dt_ms": dt_ms, "populations": populations, "projections": projections}
    return Layout(Graph.parse(graph))


def run_chain(
    links: Sequence[Link], x: Tensor, states: States | None, summed: bool = False
) -> tuple[Tensor, States]:
    """Return the last layer's output, or its sum over time, and the new states.

    States are keyed by (place, "neurons") and (place, "delay"). With None, none is returned.
    """
    layout, first, (batch, steps, _) = _layout(links), links[0], x.shape
    stored = x if first.linear is None else first.linear.weight
    like = widened(stored)
    weights, currents = {}, {}
    delays: dict[str, Tensor] = {}
    neurons = {name: population.neuron for name, population in layout.populations.items()}
    for place, (layer, linear, delay) in enumerate(links):
        name = name_of(place)
        neurons[name] = layer.with_constants(neurons[name], like)
        bias = None if linear is None else linear.bias
        currents[name] = like.new_zeros(layer.size) if bias is None else _like(bias, like)
        if linear is not None:
            weights[arriving := f"{name_of(place - 1)}->{name}"] = _like(linear.weight, like).T
            delays |= {arriving: delay.steps(like)} if delay else {}
        if layer.recurrent:
            weights[f"{name}->{name}"] = _like(layer.recurrent_weight, like).T
    state = resting_state(layout, neurons, batch, like)
    last = name_of(len(links) - 1)
    run = Run(
        inputs={name_of(0): like} if first.linear is None else {INPUT: _spikes(x, like)},
        sample_of_step=_each_step(steps),
        state=_with_states(state, layout, links, states) if states else state,
        weights_pa=weights,
        currents_pa=currents,
        neurons=neurons,
        delays=delays,
        noise_keys=None,
        bin_steps=max(steps, 1) if summed else 1,
        observed=(last,),
        record=False,
    )
    engine, (counts, _, state) = run_engine(first.neurons.backend, layout, run)
    _announce(engine, like.is_cpu)
    if (
        like.is_cpu
        and neurons[name_of(0)].spikes
        and math.isnan(state.variables.detach().numpy().sum())
    ):
        raise InputError("a spiking layer was given NaN, which its neurons would take for silence")
    output = _like(counts[last], stored)
    output = (output.squeeze(1) if steps else output.sum(1)) if summed else output
    return output, {} if states is None else _states_of(state, layout, links)


def _like(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor if tensor.dtype == like.dtype else tensor.to(like.dtype)


@functools.lru_cache(8)
def _each_step(steps: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.arange(steps, device="cpu")


def _spikes(x: Tensor, like: Tensor) -> Tensor:
    return x if x.dtype in (torch.bool, torch.uint8) else x.to(like)


@functools.cache
def _announce(engine: str, on_cpu: bool) -> None:
    slow = engine.startswith(PURE) and not on_cpu
    log.log(logging.WARNING if slow else logging.DEBUG, "zoo.nn runs on the %s", engine)


def _with_states(
    rest: NetworkState, layout: Layout, links: Sequence[Link], states: States
) -> NetworkState:
    variables, recent = rest.variables.clone(), rest.recent_spikes.clone()
    for place, (layer, _, delay) in enumerate(links):
        name = name_of(place)
        if (state := states.get((place, "neurons"))) is not None:
            layer.check_state(state, len(variables))
            variables[:, layout.variables[name]] = state[:, : layer.variables].flatten(1)
            if layer.recurrent:
                recent[:, -1, layout.neurons[name]] = state[:, -1]
        if (state := states.get((place, "delay"))) is not None:
            delay.check_state(state, len(variables))
            recent[:, -delay.state_rows :, layout.neurons[name_of(place - 1)]] = state
    return NetworkState(0, variables, recent)


def _states_of(state: NetworkState, layout: Layout, links: Sequence[Link]) -> States:
    states: States = {}
    for place, (layer, _, delay) in enumerate(links):
        name, recent = name_of(place), state.recent_spikes
        rows = [state.variables[:, layout.variables[name]].unflatten(1, (-1, layer.size))]
        rows += [recent[:, -1:, layout.neurons[name]]] if layer.recurrent else []
        states[place, "neurons"] = torch.cat(rows, 1)
        if delay:
            sender = layout.neurons[name_of(place - 1)]
            states[place, "delay"] = recent[:, -delay.state_rows :, sender]
    return states
