"""A whole model as one ONNX file: (signals, state) -> (estimate, spikes, next_state).

    signals     [batch, time, channel]  float32  a chunk of any length
    state       [batch, state_size]     float64  zeros, and then the last next_state
    estimate    [batch, step, column]   float32  after each of the network's steps
    spikes      [batch, step, neuron]   uint8    of the spiking populations that are read
    next_state  as state

The metadata holds `rate_hz`, `dt_ms`, `channels`, `estimate_columns`, `spike_populations` and
`state_size` as JSON, and describes `signals` and `estimate` in words.

- A skin or cuneate model gives the contact in progress, where its touch is now: `start_s`, `end_s`,
  `x_mm` and `y_mm`, or NaN. The last row with a given `start_s` is the row of `predict`. For
  several contacts, decode `spikes` yourself. A cuneate model takes no recorded afferent spikes, and
  gives no sliding windows.
- A classifier gives each class's probability.
- The texture afferent takes S+ and S− in volts, and gives 1 in a step with a spike.
- A force model takes each unit's spike count in each step, and gives each finger's %MVC, renewed
  every 50 ms.
- A `zoo.nn.Sequential` gives its output after each row, and no `spikes`.

The rate is fixed at export. For a model trained on snapshots, a sample is held for 400 ms. A model
that removes offsets subtracts each stream's first sample: take off a large constant, such as a
wavelength, before you round to float32. The streams of a batch share a clock, so start them
together. The file does not check its input for NaN or a wrong unit.
"""

import json
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
import torch
from onnx import helper

from _somatozoo.errors import InputError
from _somatozoo.files import replacing
from zoo.export.agreement import Agreement, raster
from zoo.export.onnx_network import NetworkStep
from zoo.export.onnx_parts import ReadoutStep, encode
from zoo.export.onnx_state import PackedState, Variables
from zoo.export.symbolic import Symbol, Tape, cat
from zoo.export.tracing import example, own_rate_hz
from zoo.models import SpikingModel

ONNX_FORMAT = 1
_OPSET, _IR_VERSION = 17, 8
_CHECKED_TRIALS = 5


def write_onnx(
    model: SpikingModel, rate_hz: float | None, path: Path, notes: dict[str, str]
) -> Agreement:
    """Write the file only if ONNX Runtime gets the model's result from it."""
    if rate_hz is None:
        rate_hz = own_rate_hz(model) or model.provenance.get("data", {}).get("rate_hz")
    if rate_hz is None:
        raise InputError("this model does not know its sampling rate; give it with rate_hz=")
    content = build(model, rate_hz, notes)
    agreement = _check(model, rate_hz, open_session(content))
    with replacing(path) as temporary:
        temporary.write_bytes(content)
    return agreement


@torch.no_grad()
def build(model: SpikingModel, rate_hz: float, notes: dict[str, str]) -> bytes:
    """Return the file for signals at this rate. `notes` join the metadata."""
    tape, meaning, sizes = Tape(), model.readout.outputs, dict(model.readout.populations)
    signals, packed = Symbol(tape, "signals", torch.float32), Symbol(tape, "state", torch.float64)
    state = PackedState(packed)
    inputs, first_step, sample_of_step = encode(model, rate_hz, signals, state)
    of_the_encoder = set(state.variables)
    network_step, readout_step = (
        NetworkStep(model.network, state),
        ReadoutStep(model.readout, state),
    )

    populations = model.network.graph.populations
    spiking = torch.cat([torch.full([n], populations[k].neuron.spikes) for k, n in sizes.items()])

    def advance(step: Symbol, carried: Variables) -> list[Symbol]:
        currents = {model.inputs.population: inputs[..., sample_of_step[..., step], :]}
        spikes = network_step(currents, carried)
        read = cat([spikes[name] for name in sizes], 1)
        return [
            readout_step(read, first_step + step, carried).to(torch.float32),
            (read * spiking).to(torch.uint8),
        ]

    steps = sample_of_step.size(0)
    carried = {name: x for name, x in state.variables.items() if name not in of_the_encoder}
    carried, results = tape.loop(steps, carried, advance)
    state.variables |= carried

    outputs, widths = [], {"estimate": len(meaning.names), "spikes": sum(sizes.values())}
    for (name, width), result in zip(widths.items(), results, strict=True):
        # A loop of no steps does not know its results' shape.
        result = result.reshape(steps, signals.size(0), width).apply("Transpose", perm=[1, 0, 2])
        outputs.append(as_output(name, result, ["batch", "step", width]))
    outputs.append(as_output("next_state", state.pack(), ["batch", state.size]))
    arguments = [
        signals.declared(["batch", "time", model.channels]),
        packed.declared(["batch", state.size]),
    ]
    described = {
        "family": model.family,
        "rate_hz": rate_hz,
        "dt_ms": model.network.graph.dt_ms,
        "signals": model.encoder.takes,
        "channels": model.encoder.channel_names,
        "estimate": meaning.gives,
        "estimate_columns": list(meaning.names),
        "spike_populations": sizes,
        "state_size": state.size,
    }
    return serialised(tape, model.task, arguments, outputs, described | notes)


def as_output(name: str, value: Symbol, shape: list[Any]) -> onnx.ValueInfoProto:
    value.tape.nodes.append(helper.make_node("Identity", [value.name], [name], name))
    return Symbol(value.tape, name, value.dtype).declared(shape)


def serialised(
    tape: Tape, name: str, inputs: list[Any], outputs: list[Any], described: dict[str, Any]
) -> bytes:
    """Return the file, with `described` for its metadata."""
    proto = helper.make_model(
        helper.make_graph(tape.nodes, name, inputs, outputs, tape.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="somatozoo",
        producer_version=version("somatozoo"),
    )
    state = "zeros at the start of a stream, then the last call's next_state"
    described = {"format_version": ONNX_FORMAT, "state": state} | described
    helper.set_model_props(
        proto, {key: x if isinstance(x, str) else json.dumps(x) for key, x in described.items()}
    )
    onnx.checker.check_model(proto)
    return proto.SerializeToString()


def open_session(content: bytes) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # a step is too small to share out
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


def run_in_chunks(
    session: onnxruntime.InferenceSession, signals: np.ndarray, cuts: Iterable[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimate and the spikes for [batch, time, channel], cut before these samples."""
    state, results = np.zeros((len(signals), session.get_inputs()[1].shape[1])), []
    for chunk in np.split(signals, sorted(cuts), axis=1):
        *result, state = session.run(None, {"signals": chunk, "state": state})
        results.append(result)
    estimate, spikes = (np.concatenate(parts, 1) for parts in zip(*results, strict=True))
    return estimate, spikes


def compare(
    model: SpikingModel,
    rate_hz: float,
    signals: np.ndarray,
    estimate: np.ndarray,
    spikes: np.ndarray,
) -> tuple[Agreement, float]:
    """Hold one trial against the model's own run. Return its spikes' agreement, and how far the
    last estimate is off."""
    stream = model.stream(rate_hz, noise=False, record=True, check_range=False)
    stream.push(signals)
    own_spikes = raster(stream.recorded_spikes(), model.readout.populations, len(spikes))
    own_estimate = stream.as_exported().numpy()
    both_silent = np.isnan(own_estimate) & np.isnan(estimate[-1])
    # float32 cannot hold a large estimate to within a fixed amount.
    gaps = np.abs(own_estimate - estimate[-1]) - 1e-6 * np.abs(own_estimate)
    gap = np.where(both_silent, 0, np.nan_to_num(gaps, nan=np.inf)).max(initial=0)
    return Agreement.of(own_spikes, spikes), float(gap)


def _check(model: SpikingModel, rate_hz: float, session: onnxruntime.InferenceSession) -> Agreement:
    random = np.random.default_rng(0)
    trials = np.array([example(model, rate_hz, random) for _ in range(_CHECKED_TRIALS)], np.float32)
    results = run_in_chunks(session, trials, random.integers(trials.shape[1], size=3))
    compared = [compare(model, rate_hz, *each) for each in zip(trials, *results, strict=True)]
    total = Agreement.total([agreement for agreement, _ in compared])
    # In a network with loops, one spike that rounding moved can change the rest of its trial.
    good = sum(agreement.suffices(model.network) for agreement, _ in compared)
    gap = max((gap for each, gap in compared if each.shared_fraction == 1), default=0)
    if 2 * good < len(trials) or gap > 1e-2:
        raise InputError(
            f"ONNX Runtime does not get the model's result ({total}; estimates differ by "
            f"{gap:.3g}), so nothing was written"
        )
    return total
