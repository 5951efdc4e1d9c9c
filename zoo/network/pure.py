"""The reference backend: a loop over each neuron's pure step, on any device and dtype."""

from typing import Any

import torch
from torch import Tensor

from zoo.network.activity import Activity, NetworkState, Run, Spikes
from zoo.network.delays import delayed
from zoo.network.layout import Layout
from zoo.network.noise import background_counts


def run_pure(layout: Layout, run: Run) -> Activity:
    graph, (first_step, variables, recent_spikes) = layout.graph, run.state
    batch = len(variables)
    states: dict[str, Any] = {
        name: variables[:, layout.variables[name]].reshape(batch, -1, size).unbind(1)
        for name, size in layout.sizes.items()
    }
    # The last item of a population's list is its newest step.
    emitted = {
        name: list(recent_spikes[..., own].unbind(1)) for name, own in layout.neurons.items()
    }
    excitatory, inhibitory = by_sign(run.weights_pa)
    samples = {name: values.unbind(1) for name, values in run.inputs.items()}
    nothing = {name: variables.new_zeros(batch, size) for name, size in layout.sizes.items()}
    counts = {name: [nothing[name]] * run.bins for name in run.observed}
    events: dict[str, list[Tensor]] = {name: [] for name in run.recorded}

    for step, sample in enumerate(run.sample_of_step.tolist()):
        for name, population in layout.populations.items():
            current = run.currents_pa.get(name, nothing[name])
            current = current + (samples[name][sample] if name in samples else nothing[name])
            excitation = inhibition = nothing[name]
            if population.noise and run.noise_keys is not None:
                mean = population.noise.rate_hz * graph.dt_ms / 1000
                drawn = background_counts(
                    run.noise_keys, first_step + step, layout.neurons[name], mean
                )
                excitation = population.noise.weight_pa * drawn.to(variables.dtype)
            for projection in layout.incoming[name]:
                sent = emitted[projection.source][layout.history - graph.delay_steps(projection)]
                sent = sent if projection.backpropagate else sent.detach()
                if projection.name in run.delays:
                    past = torch.stack([*emitted[projection.source], sent][: layout.history + 1], 1)
                    past = past if projection.backpropagate else past.detach()
                    least = graph.delay_steps(projection)
                    sent = delayed(past, 1, run.delays[projection.name], least)[:, 0]
                if graph.is_direct(projection):
                    current = current + sent @ run.weights_pa[projection.name]
                else:
                    excitation = excitation + sent @ excitatory[projection.name]
                    inhibition = inhibition + sent @ inhibitory[projection.name]
            spikes, states[name] = run.neurons[name].step(
                states[name], current, excitation, inhibition, graph.dt_ms
            )
            emitted[name].append(spikes if population.neuron.spikes else nothing[name])
            if name in counts:
                counts[name][step // run.bin_steps] = counts[name][step // run.bin_steps] + spikes
            if name in events:
                events[name].append(spikes.detach().to(torch.uint8))
        for history in emitted.values():
            del history[0]

    state = NetworkState(
        first_step + run.steps,
        torch.cat([variables[:, :0], *(row for rows in states.values() for row in rows)], 1),
        torch.cat([_stack(emitted[name], nothing[name]) for name in emitted], 2),
    )
    return Activity(
        {name: _stack(bins, nothing[name]) for name, bins in counts.items()},
        {name: as_events(_stack(steps, nothing[name])) for name, steps in events.items()},
        state,
    )


def _stack(rows: list[Tensor], like: Tensor) -> Tensor:
    return torch.stack(rows, 1) if rows else like[:, None][:, :0]


def by_sign(weights_pa: dict[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The magnitudes of the excitatory and of the inhibitory weights."""
    return (
        {name: torch.where(w >= 0, w, 0) for name, w in weights_pa.items()},
        {name: torch.where(w < 0, -w, 0) for name, w in weights_pa.items()},
    )


def as_events(spikes: Tensor) -> Spikes:
    """From [trial, step, neuron] counts."""
    where = spikes.nonzero().repeat_interleave(spikes[spikes > 0].long(), dim=0)
    return Spikes(*where.unbind(1))
