"""A whole model as one ONNX file: (signals, state) -> (estimate, spikes, next_state)."""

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
from zoo.export.onnx_families import Family
from zoo.export.onnx_network import NetworkStep
from zoo.export.onnx_state import Clock, PackedState, Variables
from zoo.export.symbolic import Symbol, Tape, cat
from zoo.export.terminals import terminals

ONNX_FORMAT = 1
_OPSET, _IR_VERSION = 17, 8
_CHECKED_TRIALS = 5


def write_onnx(family: Family, path: Path, notes: dict[str, str]) -> Agreement:
    """Write the file only if ONNX Runtime gets the model's result from it."""
    content = build(family, notes)
    agreement = _check(family, open_session(content))
    with replacing(path) as temporary:
        temporary.write_bytes(content)
    return agreement


@torch.no_grad()
def build(family: Family, notes: dict[str, str]) -> bytes:
    """`notes` join the metadata."""
    model, tape, ends = family.model, Tape(), terminals(family.model)
    signals, packed = Symbol(tape, "signals", torch.float32), Symbol(tape, "state", torch.float64)
    state = PackedState(packed)
    inputs, first_step, sample_of_step = family.encode(signals, Clock(state, signals), state)
    of_the_encoder = set(state.variables)
    network_step, readout = NetworkStep(model.network, state), family.readout(state)

    def advance(step: Symbol, carried: Variables) -> list[Symbol]:
        spikes = network_step({ends.input: inputs[..., sample_of_step[..., step], :]}, carried)
        estimate = readout(spikes, first_step + step, carried).to(torch.float32)
        return [estimate, cat([spikes[name] for name in ends.outputs], 1).to(torch.uint8)]

    steps, sizes = sample_of_step.size(0), _output_sizes(model)
    carried = {name: x for name, x in state.variables.items() if name not in of_the_encoder}
    carried, results = tape.loop(steps, carried, advance)
    state.variables |= carried

    def output(name: str, value: Symbol, shape: list[Any]) -> onnx.ValueInfoProto:
        tape.nodes.append(helper.make_node("Identity", [value.name], [name]))
        return Symbol(tape, name, value.dtype).declared(shape)

    outputs, widths = [], {"estimate": len(family.columns), "spikes": sum(sizes.values())}
    for (name, width), result in zip(widths.items(), results, strict=True):
        # A loop of no steps does not know its results' shape.
        result = result.reshape(steps, signals.size(0), width).apply("Transpose", perm=[1, 0, 2])
        outputs.append(output(name, result, ["batch", "step", width]))
    outputs.append(output("next_state", state.pack(), ["batch", state.size]))
    arguments = [
        signals.declared(["batch", "time", model.channels]),
        packed.declared(["batch", state.size]),
    ]
    proto = helper.make_model(
        helper.make_graph(tape.nodes, model.task, arguments, outputs, tape.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="somatozoo",
        producer_version=version("somatozoo"),
    )
    described = {
        "format_version": ONNX_FORMAT,
        "family": model.family,
        "rate_hz": family.rate_hz,
        "dt_ms": model.network.graph.dt_ms,
        "signals": family.takes,
        "channels": family.channel_names,
        "estimate": family.gives,
        "estimate_columns": list(family.columns),
        "spike_populations": sizes,
        "state": "zeros at the start of a stream, then the last call's next_state",
        "state_size": state.size,
    } | notes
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
    """The estimate and the spikes for [batch, time, channel], cut before these samples."""
    state, results = np.zeros((len(signals), session.get_inputs()[1].shape[1])), []
    for chunk in np.split(signals, sorted(cuts), axis=1):
        *result, state = session.run(None, {"signals": chunk, "state": state})
        results.append(result)
    estimate, spikes = (np.concatenate(parts, 1) for parts in zip(*results, strict=True))
    return estimate, spikes


def compare(
    family: Family, signals: np.ndarray, estimate: np.ndarray, spikes: np.ndarray
) -> tuple[Agreement, float]:
    """One trial beside the model's own run: its spikes, and how far the last estimate is off."""
    own_spikes, own_estimate = family.reference(signals)
    agreement = Agreement.of(raster(own_spikes, _output_sizes(family.model), len(spikes)), spikes)
    both_silent = np.isnan(own_estimate) & np.isnan(estimate[-1])
    gaps = np.nan_to_num(np.abs(own_estimate - estimate[-1]), nan=np.inf)
    return agreement, float(np.where(both_silent, 0, gaps).max())


def _output_sizes(model: Any) -> dict[str, int]:
    return {name: model.network.layout.sizes[name] for name in terminals(model).outputs}


def _check(family: Family, session: onnxruntime.InferenceSession) -> Agreement:
    random = np.random.default_rng(0)
    trials = np.array([family.sample(random) for _ in range(_CHECKED_TRIALS)], np.float32)
    results = run_in_chunks(session, trials, random.integers(trials.shape[1], size=3))
    compared = [compare(family, *each) for each in zip(trials, *results, strict=True)]
    total = Agreement.total([agreement for agreement, _ in compared])
    # In a network with loops, one spike that rounding moved can change the rest of its trial.
    good = sum(agreement.suffices(family.model.network) for agreement, _ in compared)
    gap = max((gap for each, gap in compared if each.shared_fraction == 1), default=0)
    if 2 * good < len(trials) or gap > 1e-2:
        raise InputError(
            f"ONNX Runtime does not get the model's result ({total}; estimates differ by "
            f"{gap:.3g}), so nothing was written"
        )
    return total
