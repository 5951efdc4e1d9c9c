"""A `Sequential` as one ONNX file: (signals, state) -> (estimate, next_state)."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from _somatozoo.errors import InputError
from _somatozoo.files import replacing
from zoo.export.blueprint import plain_modules
from zoo.export.onnx_file import as_output, open_session, serialised
from zoo.export.onnx_state import PackedState, Variables
from zoo.export.symbolic import Symbol, Tape, cat
from zoo.export.tracing import tracing
from zoo.kernels.plan import NEGLIGIBLE
from zoo.nn import Count, Delay, Sequential
from zoo.nn.layers import Neurons

_CHECKED_TRIALS, _CHECKED_STEPS = 6, 60


@torch.no_grad()
def write_layers(layers: nn.Module, path: Path) -> None:
    """Write the file only if ONNX Runtime gets the layers' result from it."""
    modules = list(plain_modules(layers))
    widths = (getattr(each, "in_features", None) or getattr(each, "size", None) for each in modules)
    if (channels := next(filter(None, widths), None)) is None:
        raise InputError("the layers do not tell the width of their input; begin with a Linear")
    content = _build(modules, channels)
    _check(modules, channels, content)
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def _build(modules: list[nn.Module], channels: int) -> bytes:
    tape = Tape()
    signals, packed = Symbol(tape, "signals", torch.float32), Symbol(tape, "state", torch.float64)
    state, width = PackedState(packed), channels
    state.add("steps", 1)  # so that layers without any state have one too
    for place, module in enumerate(modules):
        width = getattr(module, "out_features", width)
        if isinstance(module, Neurons):
            for k, rest in enumerate(_neuron(module).resting_state()):
                state.add(f"{place}.{k}", width, torch.float32, rest)
            if module.recurrent:
                state.add(f"{place}", width, torch.float32)
        elif isinstance(module, Delay | Count):
            state.add(f"{place}", width * getattr(module, "most_steps", 1), torch.float32)

    def advance(step: Symbol, carried: Variables) -> list[Symbol]:
        x, carried["steps"] = signals[..., step, :], carried["steps"] + 1
        for place, module in enumerate(modules):
            with tracing(module):
                x = _step(module, x, carried, f"{place}")
        return [x]

    steps = signals.size(1)
    state.variables, (result,) = tape.loop(steps, state.variables, advance)
    result = result.reshape(steps, signals.size(0), width).apply("Transpose", perm=[1, 0, 2])
    outputs = [
        as_output("estimate", result, ["batch", "time", width]),
        as_output("next_state", state.pack(), ["batch", state.size]),
    ]
    inputs = [signals.declared(["batch", "time", channels]), packed.declared(["batch", state.size])]
    return serialised(tape, "layers", inputs, outputs, {"state_size": state.size})


def _neuron(layer: Neurons) -> Any:
    return layer.constants.applied_to(layer.neuron, torch.float32)


def _step(module: nn.Module, x: Symbol, carried: Variables, name: str) -> Symbol:
    """Return a module's output for one step's [batch, feature], and update `carried`."""
    if isinstance(module, Neurons):
        names = [f"{name}.{k}" for k in range(module.variables)]
        x = x + carried[name] @ module.recurrent_weight.T if module.recurrent else x
        x, after = _neuron(module).step(tuple(map(carried.get, names)), x, 0.0, 0.0, module.dt_ms)
        shrunk = (each.apply("Shrink", lambd=NEGLIGIBLE) for each in after)
        carried.update(zip(names, shrunk, strict=True))
        carried.update({name: x} if module.recurrent else {})
        return x
    if isinstance(module, Delay):
        known, size = cat([x, carried[name]], 1), module.size  # the newest first
        carried[name] = known[..., : module.most_steps * size]
        return known[..., module.steps(torch.zeros(())).round().long() * size + torch.arange(size)]
    if isinstance(module, Count):
        carried[name] = carried[name] + x
        return carried[name]
    return module(x)


def _check(modules: list[nn.Module], channels: int, content: bytes) -> None:
    shape, random = (_CHECKED_TRIALS, _CHECKED_STEPS, channels), np.random.default_rng(0)
    sizes = np.geomspace(1, 1000, _CHECKED_TRIALS)[:, None, None]  # some neurons take pA
    signals, session = (sizes * random.random(shape)).astype(np.float32), open_session(content)
    expected = Sequential(*modules)(torch.from_numpy(signals)).numpy()
    state = np.zeros((len(signals), session.get_inputs()[1].shape[1]))
    estimate, _ = session.run(["estimate", "next_state"], {"signals": signals, "state": state})
    estimate = estimate[:, -1] if expected.ndim == 2 else estimate
    # One spike that rounding moved can change the rest of its trial.
    good = estimate.shape == expected.shape and sum(
        np.abs(ours - theirs).sum() <= 0.01 * np.abs(ours).sum()
        for ours, theirs in zip(expected, estimate, strict=True)
    )
    if 2 * good <= len(signals):
        raise InputError("ONNX Runtime does not get the layers' result, so nothing was written")
