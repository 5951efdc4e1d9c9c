"""A `torch.nn.Sequential` that runs each chain of `Linear` and spiking layers as one graph."""

import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as all_modules

from _somatozoo.errors import InputError
from zoo.network.engines import as_it_is
from zoo.nn.base import Carried, Layer, as_real
from zoo.nn.chain import Link, States, run_chain
from zoo.nn.layers import Count, Delay, Neurons

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_OWN_HOOKS = operator.attrgetter(*_HOOKS)
_GLOBAL_HOOKS = operator.attrgetter(*(f"_global{hooks}" for hooks in _HOOKS))


class Sequential(nn.Sequential, Layer):
    """It gives what `torch.nn.Sequential` gives, up to the rounding of sums.

    A `Linear` on real values, a module with hooks, a surrogate given as a function and any other
    module run as they are. The state of `run` is a tuple, with an entry for each of our layers.
    """

    @as_it_is
    def forward(self, x: Any, carried: Carried | None = None) -> Any:
        modules, place = list(self), 0
        holders = _holders(modules, carried)
        while place < len(modules):
            links, places, stop = chain_at(modules, place, x, holders.get(place))
            if not links:
                module, stop = modules[place], place + 1
                x = as_real(x, self) if _are_bits(x) and not isinstance(module, Layer) else x
                x = module(x, carried=holders[place]) if place in holders else module(x)
            else:
                ends = stop < len(modules) and _is_plain(modules[stop], Count) and x.ndim == 3
                given: States = {key: holders[k].state for key, k in places.items() if holders}
                x = x if links[0].linear else links[0].neurons.checked(as_real(x, self))
                x, states = run_chain(links, x, given if holders else None, summed=ends)
                for key, state in states.items():
                    holders[places[key]].state = state
                x = modules[stop].added(x, holders.get(stop)) if ends else x  # type: ignore[operator]
                stop += ends
            place = stop
        if carried is not None:
            carried.state = tuple(each.state for each in holders.values())
        return x


def _holders(modules: Sequence[nn.Module], carried: Carried | None) -> dict[int, Carried]:
    if carried is None:
        return {}
    places = [place for place, module in enumerate(modules) if isinstance(module, Layer)]
    states = [None] * len(places) if carried.state is None else carried.state
    if not isinstance(states, tuple | list) or len(states) != len(places):
        raise InputError(f"the state must be what `run` returned: a tuple of {len(places)}")
    return {place: Carried(state) for place, state in zip(places, states, strict=True)}


def _is_plain(module: nn.Module, kind: type[nn.Module]) -> bool:
    """Whether calling the module would do what its class does, and nothing else."""
    return (
        type(module).forward is kind.forward
        and "forward" not in vars(module)
        and not vars(module).get("spike_function")
        and not any(_OWN_HOOKS(module) + _GLOBAL_HOOKS(all_modules))
    )


def _are_bits(x: Any) -> bool:
    return isinstance(x, Tensor) and x.dtype in (torch.bool, torch.uint8)


def _are_spikes(x: Any) -> bool:
    """Values on a GPU are not looked at, as the host would have to wait for them."""
    if _are_bits(x) or not isinstance(x, Tensor) or not x.is_cpu:
        return _are_bits(x)
    x = x.detach()
    return all(torch.equal(part, part.byte().to(part)) for part in (x[:1, :4], x))


def chain_at(
    modules: Sequence[nn.Module], start: int, x: Any, carried: Carried | None = None
) -> tuple[list[Link], dict[Any, int], int]:
    """Return the chain that begins here for this input, its states' places, and its end."""
    links: list[Link] = []
    places: dict[Any, int] = {}
    stop = start
    if not isinstance(x, Tensor) or x.ndim != 3:
        return links, places, stop
    while not links or links[-1].neurons.neuron.spikes:
        place, parts = stop, []
        for kind in (Delay, nn.Linear, Neurons):
            fits = place < len(modules) and _is_plain(modules[place], kind)
            parts.append(modules[place] if fits else None)
            place += fits
        link = Link(*reversed(parts))  # type: ignore[arg-type]
        if not _joins(link, links, x) or (
            link.linear and not links and not _takes(x, carried, link)
        ):
            break
        places |= {(len(links), "delay"): stop} if link.delay else {}
        places[len(links), "neurons"] = place - 1
        links.append(link)
        stop = place
    return links, places, stop


def _joins(link: Link, links: list[Link], x: Tensor) -> bool:
    """What does not fit together runs alone, and then gives its own error."""
    neurons, linear, delay = link
    if neurons is None or linear is None:
        return neurons is not None and delay is None and not links
    width = links[-1].neurons.size if links else x.shape[2]
    before = next((each.linear.weight for each in links if each.linear), x)
    return (
        (linear.in_features, linear.out_features) == (width, neurons.size)
        and (delay is None or (delay.size, delay.dt_ms) == (width, neurons.dt_ms))
        and (not links or links[0].neurons.dt_ms == neurons.dt_ms)
        and (before.dtype == linear.weight.dtype or not (links or x.is_floating_point()))
        and before.device == linear.weight.device
    )


def _takes(x: Tensor, carried: Carried | None, link: Link) -> bool:
    waiting = carried.state if link.delay and carried is not None else None
    return _are_spikes(x) and (waiting is None or _are_spikes(waiting))
