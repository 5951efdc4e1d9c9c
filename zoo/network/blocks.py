"""The GPU backend: each population in turn runs through a block of steps at once.

All the spikes that reach it during the block are known by then, so each projection is a matrix
product, which autograd differentiates. Nothing is read back from the device, unless it is recorded.
"""

import graphlib

import torch
from torch import Tensor

from zoo.kernels import gpu
from zoo.kernels.tracing import Step, Untraceable
from zoo.network.activity import Activity, NetworkState, Run
from zoo.network.delays import delayed
from zoo.network.device import upload
from zoo.network.graph import Graph
from zoo.network.layout import Layout
from zoo.network.noise import poisson_levels
from zoo.network.planning import planner_for
from zoo.network.pure import as_events, by_sign

# Of [step, trial, neuron] values in a block. It bounds the memory of a run without gradients.
MOST_VALUES = 2**24


def run_blocks(layout: Layout, run: Run) -> Activity:
    graph, sizes, (first_step, variables, recent_spikes) = layout.graph, layout.sizes, run.state
    batch, history, device = len(variables), layout.history, variables.device
    order, loop_delays = schedule(graph)
    block_steps = min([max(MOST_VALUES // (batch * sum(sizes.values())), 1), *loop_delays])

    traced = {n: _step(layout, run, n) for n, p in layout.populations.items() if not p.is_source}
    # From here on, time is the first axis.
    states = {
        name: variables[:, layout.variables[name]].reshape(batch, -1, size).transpose(0, 1)
        for name, size in sizes.items()
    }
    # The `history` steps before the block, and then those of the block once they are known.
    emitted = {
        name: recent_spikes[..., own].transpose(0, 1) for name, own in layout.neurons.items()
    }
    excitatory, inhibitory = by_sign(run.weights_pa)
    sample_of_step = upload(run.sample_of_step, device)
    bin_of_step = torch.arange(run.steps, device=device) // run.bin_steps
    counts = {name: variables.new_zeros(run.bins, batch, sizes[name]) for name in run.observed}
    events = {name: [counts[name][:0].byte()] for name in run.recorded}

    for start in range(0, run.steps, block_steps):
        steps = min(block_steps, run.steps - start)
        block = slice(start, start + steps)
        for name in order:
            population = layout.populations[name]
            excitation = inhibition = nothing = variables.new_zeros(steps, batch, sizes[name])
            current = run.currents_pa.get(name, nothing) + (
                run.inputs[name].transpose(0, 1).index_select(0, sample_of_step[block])
                if name in run.inputs
                else nothing
            )
            if population.noise and run.noise_keys is not None:
                levels = poisson_levels(population.noise.rate_hz * graph.dt_ms / 1000).tolist()
                where = first_step + start, layout.neurons[name].start
                drawn = gpu.background_counts(nothing, run.noise_keys, *where, tuple(levels))
                excitation = population.noise.weight_pa * drawn
            for projection in layout.incoming[name]:
                sent = emitted[projection.source][history - graph.delay_steps(projection) :][:steps]
                sent = sent if projection.backpropagate else sent.detach()
                if projection.name in run.delays:
                    past = torch.cat([emitted[projection.source], sent[-1:].expand(steps, -1, -1)])
                    past = past[: history + steps].transpose(0, 1)
                    past = past if projection.backpropagate else past.detach()
                    own = run.delays[projection.name], graph.delay_steps(projection)
                    sent = delayed(past, steps, *own).transpose(0, 1)
                if graph.is_direct(projection):
                    current = current + sent @ run.weights_pa[projection.name]
                else:
                    excitation = excitation + sent @ excitatory[projection.name]
                    inhibition = inhibition + sent @ inhibitory[projection.name]
            spikes = current
            if not population.is_source:
                drives = current, excitation, inhibition
                spikes, states[name] = gpu.scan(*traced[name], states[name], *drives)
            emitted[name] = torch.cat(
                [emitted[name], spikes if population.neuron.spikes else nothing]
            )
            if name in counts:
                counts[name].index_add_(0, bin_of_step[block], spikes)
            if name in events:
                events[name].append(spikes.detach().byte())
        emitted = {name: spikes[steps:] for name, spikes in emitted.items()}

    state = NetworkState(
        first_step + run.steps,
        torch.cat([rows.transpose(0, 1).flatten(1) for rows in states.values()], 1),
        torch.cat([spikes.transpose(0, 1) for spikes in emitted.values()], 2),
    )
    return Activity(
        {name: binned.transpose(0, 1) for name, binned in counts.items()},
        {name: as_events(torch.cat(blocks).transpose(0, 1)) for name, blocks in events.items()},
        state,
    )


def schedule(graph: Graph) -> tuple[list[str], list[int]]:
    """The populations, each after its sources; and the delays of the projections that go against
    that order because they close a loop. A block can be no longer than the shortest of these.
    """
    sources: dict[str, set[str]] = {name: set() for name in graph.populations}
    order, loop_delays = list(sources), []
    # Shortest first, so that a loop is closed by its longest delay.
    for projection in sorted(graph.projections, key=graph.delay_steps):
        sources[projection.target].add(projection.source)
        try:
            order = list(graphlib.TopologicalSorter(sources).static_order())
        except graphlib.CycleError:
            sources[projection.target].remove(projection.source)
            loop_delays.append(graph.delay_steps(projection))
    return order, loop_delays


def _step(layout: Layout, run: Run, name: str) -> tuple[Step, Tensor, Tensor]:
    """Return a population's step, its shared constants, and the others as [constant, neuron]."""
    like, neuron = run.state.variables, run.neurons[name]
    noisy, size = run.noise_keys is not None, layout.sizes[name]
    (step, _, each), numbers = planner_for(layout).traced(name, neuron, noisy, like.dtype)
    if not isinstance(step, Step):
        raise Untraceable(f"'{neuron.model}' on a GPU")
    rows = [values.to(like).expand(size) for values in each] or [like.new_zeros(size)]
    return step, upload(numbers, like), torch.stack(rows)
