"""Which populations a data set needs, and which motor units reach which neurons."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.network import Graph, Network
from zoo.readouts.force import DIRECTIONS, EXTENSORS, FLEXORS, FRAME_S

log = logging.getLogger(__name__)

UNITS = "units"  # the population of spike sources
# A config's weights from the motor units, and their learning rate, are meant for units that
# together fire this fast at peak force. They are scaled to the data, be it 1 unit or 200.
REFERENCE_INPUT_HZ = 100.0
_LEAST_FRACTION = 0.1  # of the peak force; less than that in a direction is the sensor's drift
_MOST_IMBALANCE = 3.0  # of the populations' summed input rates
_GROUP_OF = {FLEXORS: "flexor", EXTENSORS: "extensor"}


def units_of_fingers(layout: Mapping[str, Any]) -> list[np.ndarray]:
    """Return each finger's units. A unit without a finger of its own serves them all."""
    owners = np.array(layout["unit_fingers"])
    return [np.flatnonzero((owners == name) | (owners == "")) for name in layout["fingers"]]


def plan(layout: Mapping[str, Any], counts: np.ndarray, force: np.ndarray) -> dict[str, Any]:
    """Return what the training data decides, as plain values.

    `counts` is [frame, unit], over two frames each, and `force` is [frame, finger].
    """
    peak = float(np.abs(force).max())
    if not peak:
        raise InputError("the force is zero throughout the training data")
    present = [n for n, sign in DIRECTIONS.items() if (sign * force).max() > _LEAST_FRACTION * peak]
    groups = np.array(layout["unit_groups"])
    routes: dict[str, list[list[int]]] = {name: [] for name in present}
    input_hz: dict[str, list[float]] = {name: [] for name in present}
    for finger, units in enumerate(units_of_fingers(layout)):
        name, own_force = layout["fingers"][finger], force[:, finger]
        if not counts[:, units].any():
            whose = f" of finger '{name}'" * (len(layout["fingers"]) > 1)
            raise InputError(f"no motor unit{whose} fires in the training data")
        sides = _sides(name, counts[:, units], groups[units], own_force, present)
        for population in present:
            own = units[np.isin(groups[units], (sides[population], ""))]
            own = own if len(present) > 1 and counts[:, own].any() else units
            # A unit that never fired in training has no weight worth trusting.
            routes[population].append(own[counts[:, own].any(0)].tolist())
            drive = DIRECTIONS[population] * own_force
            summed_hz = counts[:, own].sum(1) / (2 * FRAME_S)
            strong_hz = summed_hz[drive >= np.quantile(drive, 0.8)].mean()
            input_hz[population].append(max(strong_hz, summed_hz.mean()))
    usual_hz = float(np.median(list(input_hz.values())))
    gains = {name: usual_hz / float(np.median(own_hz)) for name, own_hz in input_hz.items()}
    # Like populations share one size of synapse. Training makes up for a small difference only.
    alike = max(gains.values()) <= _MOST_IMBALANCE * min(gains.values())
    return {
        "routes": routes,
        "peak_pct_mvc": peak,
        "weight_scale": REFERENCE_INPUT_HZ / usual_hz,
        "population_gains": {} if alike else gains,
    }


def unit_weights(network: Network, sizes: Mapping[str, Any]) -> dict[Tensor, float]:
    """Return the weights from the units, each with the factor that suits it to the data.

    The factor is on the config's first weights, synapses and learning rate.
    """
    gains = sizes.get("population_gains", {})
    return {
        network.weights_pa[each.name]: sizes["weight_scale"] * gains.get(each.target, 1.0)
        for each in network.graph.projections
        if each.source == UNITS
    }


def _sides(
    finger: str, counts: np.ndarray, groups: np.ndarray, force: np.ndarray, present: Sequence[str]
) -> dict[str, str]:
    """The group of units for each population: its own, unless the force's sign is the other way."""
    flexor, extensor = (counts[:, groups == group].sum(1) for group in _GROUP_OF.values())
    centred = force - force.mean()
    if len(present) > 1 and flexor @ centred < 0 < extensor @ centred:
        log.warning(
            "finger %s: the flexor units fire when the force is negative, so '%s' takes the "
            "extensor units and the reverse. The estimates keep the file's sign.",
            finger,
            FLEXORS,
        )
        return dict(zip(_GROUP_OF, reversed(_GROUP_OF.values()), strict=True))
    return _GROUP_OF


def graph_for(graph: Graph, sizes: Mapping[str, Any], neurons: int) -> Graph:
    """Return the graph with `neurons` for each finger, less any direction that the data lacks."""
    each_direction = dict.fromkeys(DIRECTIONS, neurons * len(sizes["fingers"]))
    graph = graph.with_sizes({UNITS: len(sizes["unit_ids"])} | each_direction)
    absent = DIRECTIONS.keys() - sizes["routes"].keys()
    populations = {name: each for name, each in graph.populations.items() if name not in absent}
    projections = tuple(p for p in graph.projections if not absent & {p.source, p.target})
    return graph.model_copy(update={"populations": populations, "projections": projections})


def synapse_masks(graph: Graph, sizes: Mapping[str, Any], neurons: int) -> dict[str, Tensor]:
    """Return the `Network.masks` that give each finger its own units and neurons."""
    masks, fingers = {}, len(sizes["fingers"])
    for projection in graph.projections:
        if projection.target not in DIRECTIONS:
            continue
        if projection.source == UNITS:
            mask = torch.zeros(len(sizes["unit_ids"]), fingers, dtype=torch.bool)
            for finger, units in enumerate(sizes["routes"][projection.target]):
                mask[units, finger] = True
        elif projection.source in DIRECTIONS:
            mask = torch.eye(fingers, dtype=torch.bool).repeat_interleave(neurons, 0)
        else:
            continue
        masks[projection.name] = mask.repeat_interleave(neurons, 1)
    return masks
