"""A model's encoder and readout in ONNX. Both are traced, so neither has a second definition."""

from typing import Any

import torch

from _somatozoo.errors import InputError
from zoo.encoders import Encoder
from zoo.export.onnx_state import Clock, PackedState, Variables, arange
from zoo.export.symbolic import Symbol, cat
from zoo.export.tracing import tracing
from zoo.models import SpikingModel
from zoo.models.inputs import Resampler
from zoo.models.rest import Rest
from zoo.readouts import Readout


def encode(
    model: SpikingModel, rate_hz: float, signals: Symbol, state: PackedState
) -> tuple[Symbol, Symbol, Symbol]:
    """Return the network's input [batch, sample, neuron], the first step and each step's sample."""
    encoder, channels, clock = model.encoder, model.channels, Clock(state, signals)
    resampler = Resampler(model.inputs, rate_hz)
    if model.inputs.counts and resampler.changes_rate:
        raise InputError(
            f"in ONNX this model takes spike counts at {resampler.rate_hz:g} Hz, one row a "
            "step; leave --rate-hz out"
        )

    def from_first_sample(name: str, samples: int) -> Symbol:
        """Stored samples, or at the start of a stream copies of its first."""
        stored = state.add(name, samples * channels, torch.float32)
        first = signals[..., :1, :].sum(1, True)
        return clock.at_start.where(first, stored.reshape(signals.size(0), samples, channels))

    if model.inputs.removes_offset:
        offset = from_first_sample("offset", 1)
        signals, state.variables["offset"] = signals - offset, offset.flatten(-2)
    if rule := model.rest_rule(rate_hz):
        signals = _without_drift(rule, rate_hz, signals, state)
    if model.inputs.encoder_rate_hz:
        first, taken = clock.steps(resampler.hold)
        signals, each = signals[..., taken, :], int(model.hold(resampler.rate_hz).steps_per_sample)
        first_step, sample_of_step = first * each, arange(0, taken.size(0) * each) // each
    else:
        first_step, sample_of_step = clock.steps(model.hold(rate_hz))
    if encoder.memory:
        signals = cat([from_first_sample("past", encoder.memory), signals], 1)
        state.variables["past"] = signals[..., -encoder.memory :, :].flatten(-2)
    with tracing(encoder):
        if (type(encoder).run, type(encoder).forward) != (Encoder.run, Encoder.forward):
            raise NotImplementedError("it carries a state of its own")
        traced: Any = encoder
        return traced.encode(traced.rounded(signals), resampler.rate_hz), first_step, sample_of_step


def _without_drift(rule: Rest, rate_hz: float, signals: Symbol, state: PackedState) -> Symbol:
    """Follow the resting level in a loop over the samples."""
    channels, samples = len(rule.level), signals.size(1)
    carried = {name: state.add(f"rest.{name}", width) for name, width in rule.state_widths.items()}

    def follow(sample: Symbol, own: Variables) -> list[Symbol]:
        drift, after = rule.step(signals[..., sample, :].double(), own, rate_hz)
        own.update(after)
        return [drift.to(signals)]

    carried, (drift,) = signals.tape.loop(samples, carried, follow)
    state.variables |= {f"rest.{name}": value for name, value in carried.items()}
    return signals - drift.reshape(samples, signals.size(0), channels).apply(
        "Transpose", perm=[1, 0, 2]
    )


class ReadoutStep:
    """Sums each bin's spikes, and at its end takes one `step` of the readout."""

    def __init__(self, readout: Readout, state: PackedState) -> None:
        self._readout: Any = readout
        widths = {f"readout.{name}": width for name, width in readout.state_widths.items()}
        if readout.bin_steps > 1:
            widths |= {"bin": readout.neurons, "estimate": readout.estimates}
        for name, width in widths.items():
            state.add(name, width)

    def __call__(self, spikes: Symbol, step: Symbol, carried: Variables) -> Symbol:
        """Update `carried`, and return the estimate after this step."""
        readout, counts = self._readout, spikes.double()
        counts = counts + carried["bin"] if readout.bin_steps > 1 else counts
        with tracing(readout):
            before = {name: carried[f"readout.{name}"] for name in readout.state_widths}
            raw, after = readout.step(counts, before)
        estimate = readout.outputs.finished(raw, (step + 1).double())
        changes = {f"readout.{name}": value.double() for name, value in after.items()}
        if readout.bin_steps > 1:
            ends = ((step + 1) % readout.bin_steps).eq(0)
            changes = {
                k: ends.where(x, carried[k]) for k, x in (changes | {"estimate": estimate}).items()
            }
            changes["bin"], estimate = ends.where(0, counts), changes["estimate"]
        carried.update(changes)
        return readout.outputs.exported(estimate)
