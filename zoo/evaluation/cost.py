"""What a model costs to run, counted as NeuroBench counts it.

It is for a second of signal. A synaptic operation is a spike that meets a weight other than zero.
Multiply-adds are the encoder's and the readout's work on real values. The neurons' own updates are
in neither.
"""

from collections.abc import Iterable
from typing import Any

import torch

from zoo.models import SpikingModel, Stream
from zoo.network.layout import Layout


@torch.no_grad()
def cost_of(model: SpikingModel, trials: Iterable[tuple[Any, float]]) -> dict[str, float]:
    """Return the means over these trials, each [time, channel] signals or events with a rate.

    A synaptic operation is a spike that meets a weight other than zero, in the network or the
    readout. Multiply-adds are the encoder's and the readout's work on real values. The neurons'
    own updates are in neither.
    """
    network, readout, dt_s = model.network, model.readout, model.network.graph.dt_ms / 1000
    layout: Layout = network.layout
    fan_out = {name: torch.zeros(size) for name, size in layout.sizes.items()}
    for projection in network.graph.projections:
        fan_out[projection.source] += (network.weights_pa[projection.name] != 0).sum(1).cpu()
    per_spike, per_bin, per_answer = readout.operations()
    for name in readout.populations:
        fan_out[name] += per_spike
    per_sample = model.encoder.multiply_adds()
    if not layout.populations[model.inputs.population].is_source:
        per_sample = max(per_sample, model.encoder.afferents)
    spikes = synaptic = multiply_adds = seconds = 0.0
    for number, (signals, rate_hz) in enumerate(trials):
        stream = Stream(model, rate_hz, trial=number, record=True, check_range=False)
        stream.push(signals)
        for name, own in stream.recorded_spikes().items():
            spikes += len(own.neuron) * (not layout.populations[name].is_source)
            synaptic += float(fan_out[name][own.neuron.cpu()].double().sum())
        seconds += (lasted_s := stream.steps * dt_s)
        samples = lasted_s * (model.inputs.encoder_rate_hz or rate_hz)
        if model.inputs.trained_on_snapshots:
            samples = 1
        elif model.inputs.counts and isinstance(signals, torch.Tensor):
            samples *= float((signals != 0).float().mean())  # a bin without events costs nothing
        bins = stream.steps / readout.bin_steps
        answers = 1 if readout.outputs.per_trial else bins
        multiply_adds += per_sample * samples + per_bin * bins + per_answer * answers
    return {
        "parameters": sum(each.numel() for each in model.parameters()),
        "spikes_per_s": spikes / seconds,
        "synaptic_ops_per_s": synaptic / seconds,
        "multiply_adds_per_s": multiply_adds / seconds,
    }
