"""From a graph to the tables of `zoo.kernels.plan`."""

import weakref
from typing import NamedTuple

import numpy as np

from zoo.kernels import NEURON_KERNELS
from zoo.kernels.neuron import backward_address, forward_address
from zoo.kernels.noise import SIGNED
from zoo.kernels.plan import (
    ABSENT,
    POPULATION,
    PROJECTION,
    SEGMENT_STEPS,
    SPARE_EVENTS,
    STAGE,
    Plan,
    Room,
    tiles_for,
)
from zoo.network.graph import Projection
from zoo.network.layout import Layout, consecutive
from zoo.network.noise import poisson_levels


class Request(NamedTuple):
    """All that a plan depends on, beside the graph."""

    dtype: np.dtype
    currents: tuple[str, ...]  # the populations that have an input of each kind
    sources: tuple[str, ...]
    observed: tuple[str, ...]
    noisy: bool
    differentiable: frozenset[str]


class Planned(NamedTuple):
    plan: Plan
    room: Room
    projections: list[Projection]  # in the order of the plan's
    columns: dict[str, slice]  # of the counts
    most_parts: int  # into which a trial is worth splitting


# Not kept in the layout, which is pickled: addresses hold only in this process.
_PLANS: weakref.WeakKeyDictionary[Layout, dict[Request, Planned]] = weakref.WeakKeyDictionary()


def planned(layout: Layout, request: Request) -> Planned:
    plans = _PLANS.setdefault(layout, {})
    if request not in plans:
        plans[request] = _plan(layout, request)
    return plans[request]


def _stages(layout: Layout) -> list[tuple[list[str], int]]:
    """Each loop's populations, or a single one, after all that feed it; and its block of steps."""
    graph, names = layout.graph, list(layout.populations)
    upstream = {name: {name} for name in names}
    for _ in names:
        for projection in graph.projections:
            upstream[projection.target] |= upstream[projection.source]
    loops: dict[frozenset[str], list[str]] = {}
    for name in sorted(names, key=lambda name: len(upstream[name])):
        loops.setdefault(frozenset(upstream[name]), []).append(name)

    def block_steps(loop: list[str]) -> int:
        delays = [
            graph.delay_steps(projection)
            for place, name in enumerate(loop)
            for projection in layout.incoming[name]
            if projection.source in loop[place:]
        ]
        return min([SEGMENT_STEPS, *delays])

    return [(loop, block_steps(loop)) for loop in loops.values()]


def _plan(layout: Layout, request: Request) -> Planned:
    graph, sizes, stages = layout.graph, layout.sizes, _stages(layout)
    names = [name for loop, _ in stages for name in loop]
    inputs = {
        **consecutive({name: sizes[name] for name in request.currents}),
        **consecutive({name: sizes[name] for name in request.sources}),
    }
    columns = consecutive({name: sizes[name] for name in request.observed})
    tiles = consecutive({name: tiles_for(sizes[name]) for name in names})
    populations = np.zeros(len(names), POPULATION)
    constants: list[float] = []
    projections: list[Projection] = []
    tape_at = events_at = 0
    for name, row in zip(names, populations, strict=True):
        population = layout.populations[name]
        row["neurons"], row["neurons_at"] = sizes[name], layout.neurons[name].start
        row["tiles"], row["tiles_at"] = tiles_for(sizes[name]), tiles[name].start
        row["input_at"] = inputs[name].start if name in inputs else ABSENT
        row["counts_at"] = columns[name].start if name in columns else ABSENT
        row["projections"], row["projections_at"] = len(layout.incoming[name]), len(projections)
        row["sends"] = any(projection.source == name for projection in graph.projections)
        row["differentiable"] = name in request.differentiable
        projections += layout.incoming[name]
        if row["sends"]:
            row["events_at"] = events_at
            events_at += sizes[name] * (layout.history + SEGMENT_STEPS) + SPARE_EVENTS
        if population.noise and request.noisy:
            row["noisy"] = True
            levels = poisson_levels(population.noise.rate_hz * graph.dt_ms / 1000)
            row["noise_levels"] = levels.astype(np.int64) + SIGNED
        if population.is_source:
            row["forward"] = ABSENT
            continue
        kernel = NEURON_KERNELS[population.neuron.model]
        own = kernel.constants(population.neuron, graph.dt_ms)
        row["variables"], row["state_at"] = kernel.variables, layout.variables[name].start
        row["constants_at"] = len(constants)
        row["tape_rows"], row["tape_at"] = kernel.tape_rows, tape_at
        row["forward"] = forward_address(kernel, len(own), request.dtype)
        if row["differentiable"]:
            row["backward"] = backward_address(kernel, len(own), request.dtype)
        constants += own
        tape_at += SEGMENT_STEPS * kernel.tape_rows * tiles_for(sizes[name])

    table, weights_at, transposed_at = [], 0, 0
    for each in projections:
        passes_back = each.backpropagate and each.source in request.differentiable
        back_at = transposed_at if passes_back else ABSENT
        table.append((names.index(each.source), graph.delay_steps(each), weights_at, back_at))
        weights_at += sizes[each.source] * tiles_for(sizes[each.target])
        transposed_at += passes_back * sizes[each.target] * tiles_for(sizes[each.source])

    backgrounds = [layout.populations[name].noise for name in names]
    plan = Plan(
        np.array(
            [(names.index(loop[0]), names.index(loop[-1]) + 1, steps) for loop, steps in stages],
            STAGE,
        ),
        populations,
        np.array(table, PROJECTION),
        np.array(constants, request.dtype),
        np.array([noise.weight_pa if noise else 0 for noise in backgrounds], request.dtype),
        layout.history,
    )
    # Each part repeats the senders' work, which should stay under a quarter of its own.
    computed = populations[populations["forward"] != ABSENT]
    repeated = int(computed["tiles"] @ computed["sends"])
    shared_out = int(computed["tiles"].sum()) - repeated
    variables = max(own.stop for own in layout.variables.values())
    room = Room(variables, tiles[names[-1]].stop, events_at, tape_at, max(sizes.values()))
    return Planned(plan, room, projections, columns, max(1, shared_out // max(4 * repeated, 1)))
