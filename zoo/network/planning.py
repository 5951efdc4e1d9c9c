"""From a graph and a run to the plan of a kernel, and those of its arguments that never change."""

import weakref
from collections.abc import Collection, Hashable, Mapping

import numpy as np
import torch
from torch import Tensor

from zoo.kernels import cuneate
from zoo.kernels.background import SIGNED
from zoo.kernels.backward import backward_kernel
from zoo.kernels.compiler import Kernel, compiled
from zoo.kernels.equations import equations_of
from zoo.kernels.forward import forward_kernel
from zoo.kernels.plan import (
    PRODUCT_ROWS,
    SEGMENT_ROWS,
    Plan,
    PopulationPlan,
    ProjectionPlan,
    Stage,
    tiles_for,
)
from zoo.kernels.target import LANES
from zoo.kernels.tracing import CURRENT, EXCITATION, INHIBITION, Step, Traced, Untraceable, trace
from zoo.network.activity import Run
from zoo.network.buffers import REALS
from zoo.network.layout import Layout
from zoo.network.noise import poisson_levels
from zoo.neurons import Cuneate, Neuron

STATE = ("first variables", "first recent")
_RARE = 0.03  # of a tile's steps: so few may take the branch for many noise spikes


class Program:
    """The kernels for one kind of run."""

    def __init__(self, plan: Plan, wanted: Collection[str], observed: list[int]) -> None:
        self.plan, self.wanted, self._observed = plan, wanted, observed
        self.forward = compiled(forward_kernel, plan.without_gradients())
        self._backward: dict[tuple[bool, ...], tuple[Plan, Kernel]] = {}

    def backward(self, known: tuple[bool, ...]) -> tuple[Plan, Kernel]:
        """`known` says which of the counts, the variables and the recent spikes have a gradient."""
        if known not in self._backward:
            counted = dict(zip(self._observed, known, strict=False))
            populations = enumerate(self.plan.populations)
            plan = self.plan._replace(
                populations=tuple(
                    each._replace(counted=counted.get(p, False)) for p, each in populations
                ),
                records=False,
                through_state=any(known[-2:]) or any(key in self.wanted for key in STATE),
            )
            self._backward[known] = plan, compiled(backward_kernel, plan)
        return self._backward[known]


class Planner:
    """Populations are numbered in the order of their stages, and projections by their target."""

    def __init__(self, layout: Layout) -> None:
        graph, loops = layout.graph, _loops(layout)
        self._graph, self._incoming = graph, layout.incoming  # not the layout, which is the key
        self.names = [name for loop, _ in loops for name in loop]
        self.projections = [each for name in self.names for each in layout.incoming[name]]
        self.senders = {each.source for each in self.projections}
        self.stages = tuple(
            Stage(
                tuple(map(self.names.index, loop)),
                is_loop=any(each.source in loop for each in layout.incoming[loop[0]]),
            )
            for loop, _ in loops
        )
        self._is_tight = any(steps < PRODUCT_ROWS for _, steps in loops)
        self._remembers = layout.history > 0
        self.sizes = [layout.sizes[name] for name in self.names]
        self.synapses = sum(
            layout.sizes[p.source] * layout.sizes[p.target] for p in self.projections
        )
        self._traced: dict[Hashable, tuple[Neuron, Traced, Tensor]] = {}
        self._programs: dict[Hashable, Program] = {}
        self._levels: dict[str, np.ndarray] = {}
        self.arguments = {
            "history": layout.history,
            "neurons": sum(layout.sizes.values()),
            "variables": max(own.stop for own in layout.variables.values()),
        }
        block_steps = {name: steps for loop, steps in loops for name in loop}
        for p, name in enumerate(self.names):
            self.arguments |= {
                f"neurons {p}": layout.sizes[name],
                f"neurons at {p}": layout.neurons[name].start,
                f"state at {p}": layout.variables[name].start,
                f"block steps {p}": block_steps[name],
            }
            if noise := layout.populations[name].noise:
                levels = poisson_levels(noise.rate_hz * graph.dt_ms / 1000).astype(np.int64)
                self._levels[name] = levels = (levels + SIGNED).astype(np.int32)
                self.arguments[f"noise levels {p}"] = levels.ctypes.data
        for k, projection in enumerate(self.projections):
            self.arguments[f"delay of {k}"] = graph.delay_steps(projection)
        tiles = {name: tiles_for(size) for name, size in layout.sizes.items()}
        repeated = sum(tiles[n] for n in self.senders if not layout.populations[n].is_source)
        shared_out = sum(tiles[name] for name in tiles.keys() - self.senders)
        # Each part repeats the senders' work, which should stay under a quarter of its own.
        self.most_parts, self.parts_repeat = (
            max(shared_out // max(4 * repeated, 4), 1),
            repeated > 0,
        )

    def prepare(self, run: Run) -> tuple[dict[str, Tensor], dict[str, Tensor], Program]:
        """Return the arguments that may have a gradient, the shared constants, and the kernels.

        It raises `Untraceable` if there can be no kernel of a neuron.
        """
        given, numbers, traced = dict(zip(STATE, run.state[1:], strict=True)), {}, {}
        dtype, noisy = run.state.variables.dtype, run.noise_keys is not None
        for p, name in enumerate(self.names):
            if name in run.inputs:
                given[f"input {p}"] = run.inputs[name]
            if not self._graph.populations[name].is_source:
                traced[name], numbers[f"numbers {p}"] = self.traced(
                    name, run.neurons[name], noisy, dtype
                )
                given[f"offsets {p}"] = run.currents_pa[name]
                for k, values in enumerate(traced[name].each):
                    fits = values.dtype == dtype and values.shape == (self.sizes[p],)
                    given[f"each {k} {p}"] = (
                        values if fits else values.to(dtype).expand(self.sizes[p])
                    )
        for k, projection in enumerate(self.projections):
            given[f"weights of {k}"] = run.weights_pa[projection.name]
            if projection.name in run.delays:
                given[f"delays of {k}"] = run.delays[projection.name]
        learning = torch.is_grad_enabled()
        wanted = frozenset(key for key, each in given.items() if learning and each.requires_grad)
        kind = (
            *(dtype, noisy, wanted, run.observed, run.record, run.bin_steps > 1),
            run.state.variables.shape[0] > 1,
            *[(name, each.dtype) for name, each in run.inputs.items()],
            *[each.step for each in traced.values()],
        )
        if (program := self._programs.get(kind)) is None:
            observed = [self.names.index(name) for name in run.observed]
            program = self._programs[kind] = Program(
                self._plan(run, traced, wanted), wanted, observed
            )
        return given, numbers, program

    def traced(
        self, name: str, neuron: Neuron, noisy: bool, dtype: torch.dtype
    ) -> tuple[Traced, Tensor]:
        """Return a population's step, and its numbers followed by the weight of its noise."""
        if (known := self._traced.get((name, noisy, dtype))) and known[0] is neuron:
            return known[1:]
        noise, dt_ms, drives = self._graph.populations[name].noise, self._graph.dt_ms, [CURRENT]
        if not all(map(self._graph.is_direct, self._incoming[name])):
            drives += [EXCITATION, INHIBITION]
        drives += [EXCITATION] * bool(noisy and noise)
        if type(neuron) is Cuneate:
            step = cuneate.CuneateStep(neuron.substeps(dt_ms))
            found = Traced(step, cuneate.numbers(neuron, dt_ms), [])
        else:
            found = trace(neuron, dt_ms, tuple(drives))
            if neuron.spikes and not neuron.bursts and equations_of(found.step).fired is None:
                raise Untraceable(f"'{neuron.model}': its spikes are not simply 0 or 1")
        numbers = torch.tensor(
            [*found.numbers, noise.weight_pa if noise else 0], dtype=dtype, device="cpu"
        )
        if not found.each:
            self._traced[name, noisy, dtype] = neuron, found, numbers
        return found, numbers

    def _plan(self, run: Run, traced: Mapping[str, Traced], wanted: Collection[str]) -> Plan:
        """`wanted` names the arguments that need a gradient."""
        differentiable = self._differentiable(wanted) if wanted else set()
        populations, k = [], 0
        for p, name in enumerate(self.names):
            incoming, (step, numbers, each) = [], traced.get(name, (None, (), ()))
            for projection in self._incoming[name]:
                incoming.append(
                    ProjectionPlan(
                        k,
                        self.names.index(projection.source),
                        self._graph.is_direct(projection),
                        own_delays=projection.name in run.delays,
                        to_weights=f"weights of {k}" in wanted,
                        to_source=projection.backpropagate and projection.source in differentiable,
                        to_delays=f"delays of {k}" in wanted,
                    )
                )
                k += 1
            neuron, given = self._graph.populations[name].neuron, run.inputs.get(name)
            spikes, once = neuron.spikes, isinstance(step, Step) and not neuron.bursts
            # Counts from an earlier run may still be on their way.
            takes_bools = given is not None and given.dtype == torch.bool and not self._remembers
            noisy = run.noise_keys is not None and name in self._levels
            populations.append(
                PopulationPlan(
                    step,
                    len(run.neurons[name].resting_state()),
                    len(numbers),
                    len(each),
                    tuple(n for n in range(len(each)) if f"each {n} {p}" in wanted),
                    tuple(incoming),
                    sends=name in self.senders,
                    has_input=given is not None,
                    spikes=spikes,
                    binary=spikes and once if step else takes_bools,
                    counted=name in run.observed,
                    noise_levels=_usual_levels(self._levels[name]) if noisy else 0,
                    differentiable=name in differentiable,
                    to_input=f"input {p}" in wanted,
                )
            )
        side_by_side = self._is_tight and differentiable and len(run.state.variables) > 1
        return Plan(
            REALS[run.state.variables.dtype],
            tuple(populations),
            self.stages,
            PRODUCT_ROWS if side_by_side else 1,
            self._remembers,
            binned=run.bin_steps > 1,
            records=run.record,
            checkpoints=bool(wanted),
        )

    def _differentiable(self, wanted: Collection[str]) -> set[str]:
        if any(key in wanted for key in STATE):
            return set(self.names)
        found = set()
        for key in wanted:
            number = int(key.rpartition(" ")[2])
            found.add(self.projections[number].target if " of " in key else self.names[number])
        for _ in self.names:
            found |= {each.target for each in self.projections if each.source in found}
        return found


def _usual_levels(levels: np.ndarray) -> int:
    exceeded = LANES * (-SIGNED - levels.astype(float)) / 2**32
    return 1 + int((exceeded > _RARE).sum())


# Not kept in the layout, which is pickled: addresses hold only in this process.
_PLANNERS: weakref.WeakKeyDictionary[Layout, Planner] = weakref.WeakKeyDictionary()


def planner_for(layout: Layout) -> Planner:
    if (planner := _PLANNERS.get(layout)) is None:
        planner = _PLANNERS[layout] = Planner(layout)
    return planner


def _loops(layout: Layout) -> list[tuple[list[str], int]]:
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
        return min([SEGMENT_ROWS, *delays])

    return [(loop, block_steps(loop)) for loop in loops.values()]
