"""What each step from a model to a netlist costs, when it alone is taken."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse

from zoo.dynapse import kernel
from zoo.dynapse.chip_network import ChipNetwork, HelperNetwork
from zoo.dynapse.design import Design
from zoo.dynapse.emulator import Emulation, Emulator
from zoo.dynapse.netlist import Netlist
from zoo.dynapse.response import measure_response, typical
from zoo.dynapse.rounding import LARGE, SIGNS
from zoo.network import Network

NO_DELAYS, CHIP_NEURON = "dropped delays and adaptation", "the chip's neuron"
PRUNING, ROUNDING = "pruning", "rounding"
# The constants that switch it off at 0. Any other neuron's counts as a part of that neuron.
_ADAPTATION = {"adexp": ("adaptation_ns", "adaptation_pa"), "adlif": ("a", "b")}


def single_steps(
    network: Network, design: Design, emulation: Emulation, slowdown: float
) -> Iterator[tuple[str, Network | None]]:
    """Yield each step with a network that has taken it alone, or None if it changes nothing.

    `design` is as it was lowered. A chip's neuron has neither delays nor the model's adaptation,
    so its network has taken that step too, and is to be compared with that one.
    """
    yield NO_DELAYS, _without_delays_and_adaptation(network, design, slowdown)
    unlimited = replace(design, relays=design.relays[:0])
    chip = _UnlimitedWiring(unlimited, emulation)
    yield CHIP_NEURON, ChipNetwork(network, chip, unlimited.netlist(), slowdown)
    pruned, rounded = {}, {}
    for name, layer in design.layers.items():
        whole = (design.counts(name) * (SIGNS * layer.efficacies)[:, None]).sum(2)
        pruned[name], rounded[name] = (
            _ratio(layer.weights, layer.unpruned),
            _ratio(whole, layer.weights),
        )
    is_pruned = any((each != 1).any() for each in pruned.values())
    yield PRUNING, _rescaled(network, pruned) if is_pruned else None
    yield ROUNDING, _rescaled(network, rounded)


def _ratio(after: np.ndarray, before: np.ndarray) -> np.ndarray:
    return np.divide(after, before, out=np.ones_like(before), where=before != 0)


@torch.no_grad()
def _copy(network: Network, **changes: object) -> Network:
    """A copy with these changes to its graph, whose weights are those that spikes meet."""
    copied = HelperNetwork(network.graph.model_copy(update={"weight_bits": None, **changes}))
    copied.load_state_dict(network.state_dict(), strict=False)
    copied.masks = copy.copy(network.masks)
    for name, weights_pa in network.effective_weights_pa().items():
        copied.weights_pa[name].copy_(weights_pa)
    return copied


@torch.no_grad()
def _rescaled(network: Network, factors: Mapping[str, np.ndarray]) -> Network:
    """`factors` are [neuron, input] for each population, with its projections side by side."""
    copied = _copy(network)
    for name, own in factors.items():
        weights_pa = [copied.weights_pa[each.name] for each in network.layout.incoming[name]]
        for each, part in zip(
            weights_pa, torch.from_numpy(own.T).split(list(map(len, weights_pa))), strict=True
        ):
            each *= part.to(each)
    return copied


@torch.no_grad()
def _without_delays_and_adaptation(
    network: Network, design: Design, slowdown: float
) -> Network | None:
    """As in lowering, weights and offsets make up for what adaptation does to the mean rate."""
    graph, adapting = network.graph, {}
    for name in design.layers:
        population = typical(network, name)
        keys = _ADAPTATION.get(population.neuron.model, ())
        if any(getattr(population.neuron, key) for key in keys):
            dropped = population.neuron.model_copy(update=dict.fromkeys(keys, 0.0))
            adapting[name] = population.model_copy(update={"neuron": dropped})
    # One step is the least that a loop allows.
    projections = tuple(
        each.model_copy(update={"delay_ms": min(each.delay_ms, graph.dt_ms), "max_delay_ms": None})
        if each.target in design.layers
        else each
        for each in graph.projections
    )
    if not adapting and projections == graph.projections:
        return None
    copied = _copy(network, populations=graph.populations | adapting, projections=projections)
    for name, population in adapting.items():
        old, new = (
            design.layers[name].response,
            measure_response(name, population, graph.dt_ms, slowdown),
        )
        # The design's rates are those of the chip, which may run slower.
        offsets_pa = copied.offsets_pa[name].detach().numpy()
        excess_hz = slowdown * (old.hz_per_pa * offsets_pa - np.ravel(old.threshold_hz))
        offsets_pa[:] = (excess_hz + new.threshold_hz) / new.hz_per_pa
        for projection in network.layout.incoming[name]:
            weights_pa = copied.weights_pa[projection.name].detach().numpy().T
            direct = graph.is_direct(projection)
            weights_pa *= old.per_pa(weights_pa, direct) / new.per_pa(weights_pa, direct)
    return copied


class _UnlimitedWiring(Emulator):
    """The chip's neurons and synapses, with any number of inputs and any real weight."""

    def __init__(self, design: Design, settings: Emulation) -> None:
        super().__init__(0, settings)
        self._design = design

    def _wire(self, netlist: Netlist, jump_pa: np.ndarray) -> None:
        senders, parts, first = len(netlist.senders), [], 0
        for layer in self._design.layers.values():
            neuron, column = np.nonzero(layer.unpruned)
            weights = layer.unpruned[neuron, column]
            kind = np.where(weights > 0, *LARGE)
            jumps = jump_pa[first + neuron, kind] * np.abs(weights) / layer.core.efficacies[kind]
            places = kernel.FILTER + self._place[first + neuron] + kernel.LANES * kind
            parts.append((jumps.astype(np.float32), layer.senders[column], places))
            first += len(layer.unpruned)
        jumps, sender, places = map(np.concatenate, zip(*parts, strict=True))
        self._listen(sparse.csr_array((jumps, (sender, places)), (senders, len(self._cells))))
        self._routes = np.arange(senders + 1), np.arange(senders)
