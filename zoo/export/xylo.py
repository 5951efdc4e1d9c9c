"""A model of `xylo` neurons as the arguments of SynSense's `config_from_specification`.

That call was read, not run. The host mixes each channel's compressed level, size and change into 16
spike counts. They feed 63 hidden neurons, and the output that fires most wins. The file holds:

- `specification`: those arguments;
- `input`: the `steps` by which the host makes the counts, and their constants;
- `output` and `dt_s`: the classes in the outputs' order, and the length of a step;
- `fits`: the chips with room for it. Audio 2 takes 8 classes, IMU 16 and Audio 3 32.

Other neurons, delays, and too many inputs, neurons or synapses are refused with the remedy. The
chip saturates a current after each spike, and our network after each step, so a current that
reaches 16 bits could differ.
"""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from _somatozoo.errors import InputError
from _somatozoo.files import write_text
from zoo.export.agreement import Agreement
from zoo.export.tracing import example
from zoo.models import SpikingModel
from zoo.models.inputs import Resampler
from zoo.network import Network
from zoo.network.layout import consecutive
from zoo.neurons.xylo import HIGHEST, LOWEST, Rounding, Xylo
from zoo.readouts.votes import Votes

XYLO_FORMAT = 1
INPUTS, INPUT_SPIKES, HIDDEN_SPIKES, OUTPUT_SPIKES = 16, 15, 31, 1
_REMEDY = "Train with --config general/classifier_xylo"


class Chip(NamedTuple):
    hidden: int
    outputs: int
    fan_out: int  # of one hidden neuron onto the others
    mean_fan_out: int
    connected: int  # hidden neurons that the inputs reach, or that the outputs read


CHIPS = {
    "Audio 2": Chip(1000, 8, 64, 32, 1000),
    "Audio 3": Chip(992, 32, 1024, 32, 128),
    "IMU": Chip(496, 16, 512, 64, 128),
}
_COUNTED = {  # what a limit counts, and how to get within it
    "hidden": ("hidden neurons", "make the hidden populations smaller"),
    "outputs": ("outputs", "merge some classes"),
    "fan_out": ("synapses from one hidden neuron to others", "project onto fewer neurons"),
    "mean_fan_out": ("synapses from a hidden neuron to others on average", "use fewer of those"),
    "connected": ("hidden neurons on the inputs or the outputs", "make that population smaller"),
}


def write_xylo(model: SpikingModel, path: Path, notes: Mapping[str, str]) -> tuple[list[str], Any]:
    """Write the file only if its numbers give the model's spikes. Return the chips that it fits,
    and that agreement."""
    fed, (read, *others) = model.inputs.population, model.readout.populations
    arguments = specification(model.network, fed, read)
    if others or not isinstance(model.readout, Votes) or not hasattr(model.encoder, "recipe"):
        raise InputError(
            "Xylo answers with one population's spikes, which needs the readout 'votes', and its "
            f"host must be told how to encode, which the encoder 'rectified' does. {_REMEDY}"
        )
    chips, agreement = fitting_chips(arguments), _check(model, arguments, read)
    content = {
        "format": "somatozoo-xylo",
        "format_version": XYLO_FORMAT,
        **notes,
        "fits": chips,
        "dt_s": model.network.graph.dt_ms / 1000,
        "input": _host(model),
        "output": {
            "classes": list(model.readout.outputs.names),
            "answer": "the class whose output has fired most since the trial began",
        },
        "specification": {name: np.asarray(x).tolist() for name, x in arguments.items()},
    }
    lines = (f" {json.dumps(key)}: {json.dumps(x, allow_nan=False)}" for key, x in content.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")
    return chips, agreement


@torch.no_grad()
def specification(network: Network, fed: str, read: str) -> dict[str, Any]:
    """`fed` is the host's population and `read` the outputs. The others are hidden, in turn."""
    graph, sizes = network.graph, network.layout.sizes
    places = consecutive({name: size for name, size in sizes.items() if name not in (fed, read)})
    _check_populations(network, fed, read, list(places))
    hidden = sum(sizes[name] for name in places)
    if hidden > (most := max(chip.hidden for chip in CHIPS.values())):
        raise InputError(f"Xylo has at most {most} hidden neurons, not {hidden}; use fewer")
    matrices = {
        "in": np.zeros((sizes[fed], hidden), int),
        "rec": np.zeros((hidden, hidden), int),
        "out": np.zeros((hidden, sizes[read]), int),
    }
    for each in graph.projections:
        kind = "in" if each.source == fed else "out" if each.target == read else "rec"
        if each.source == read or each.target == fed or (each.source, each.target) == (fed, read):
            raise InputError(
                f"Xylo has no synapses {each.name}: inputs reach only hidden neurons, and outputs "
                "reach nothing. Remove that projection"
            )
        if graph.delay_steps(each) != (kind != "in") or each.max_delay_ms or each.direct:
            raise InputError(
                f"{each.name}: Xylo has no delays or direct synapses. An input's spike arrives at "
                "once (delay_ms: 0), and a hidden neuron's one step later (delay_ms as dt_ms)"
            )
        weights = network.effective_weights_pa()[each.name].numpy()
        if not -128 <= weights.min() <= weights.max() <= 127:
            raise InputError(
                f"{each.name} has a weight of {np.abs(weights).max():g}, and Xylo's have 8 bits. "
                "Train with max_weight_pa: 127"
            )
        matrices[kind][tuple(places.get(n, slice(None)) for n in (each.source, each.target))] = (
            weights
        )

    def constants(names: list[str], field: str) -> np.ndarray:
        values = [getattr(graph.populations[name].neuron, field) for name in names]
        return np.repeat(values, [sizes[name] for name in names])

    def biases(names: list[str]) -> np.ndarray:
        whole = torch.cat([_offsets(network, name) + 0.5 for name in names]).floor().numpy()
        if not LOWEST <= whole.min() <= whole.max() <= HIGHEST:
            raise InputError("a bias exceeds Xylo's 16 bits; set min_offset_pa and max_offset_pa")
        return whole.astype(int)

    return {
        "weights_in": matrices["in"][..., None],
        "weights_rec": matrices["rec"][..., None],
        "weights_out": matrices["out"],
        "dash_mem": constants([*places], "dash_mem"),
        "dash_syn": constants([*places], "dash_syn"),
        "dash_syn_2": constants([*places], "dash_syn"),  # of a second current, which is not used
        "threshold": constants([*places], "threshold"),
        "bias_hidden": biases([*places]),
        "aliases": [[] for _ in range(hidden)],
        "dash_mem_out": constants([read], "dash_mem"),
        "dash_syn_out": constants([read], "dash_syn"),
        "threshold_out": constants([read], "threshold"),
        "bias_out": biases([read]),
    } | {f"weight_shift_{kind}": 0 for kind in matrices}


def _offsets(network: Network, name: str) -> torch.Tensor:
    return network.offsets_pa[name].detach() + network.graph.populations[name].bias_pa


def _check_populations(network: Network, fed: str, read: str, hidden: list[str]) -> None:
    spikes = dict.fromkeys(hidden, HIDDEN_SPIKES) | {read: OUTPUT_SPIKES, fed: INPUT_SPIKES}
    for name, most in spikes.items():
        neuron: Any = network.graph.populations[name].neuron
        if type(neuron) is not (Rounding if name == fed else Xylo):
            raise InputError(
                f"Xylo runs only its own integer neurons on whole numbers of spikes, and '{name}' "
                f"has '{neuron.model}' neurons. {_REMEDY}"
            )
        if neuron.most_spikes > most or (name != fed and neuron.most_spikes < most):
            raise InputError(
                f"on Xylo a step of '{name}' carries up to {most} spikes, not "
                f"{neuron.most_spikes}; train with most_spikes: {most}"
            )
    if (inputs := network.layout.sizes[fed]) > INPUTS:
        raise InputError(
            f"Xylo has {INPUTS} inputs, not {inputs}; train with --model.encoder.afferents {INPUTS}"
        )
    if not hidden:
        raise InputError(f"Xylo's outputs read hidden neurons, and there are none. {_REMEDY}")


def fitting_chips(arguments: Mapping[str, Any]) -> list[str]:
    """Return the chips that have room for this specification, or say what each of them lacks."""
    fan_outs = np.count_nonzero(arguments["weights_rec"], axis=(1, 2))
    ends = arguments["weights_in"].any((0, 2)), arguments["weights_out"].any(1)
    needed = Chip(
        len(fan_outs),
        len(arguments["bias_out"]),
        fan_outs.max(),
        math.ceil(fan_outs.mean()),
        max(int(np.ptp(np.flatnonzero(each))) + 1 if each.any() else 0 for each in ends),
    )
    lacks = {
        name: [
            f"{most} {_COUNTED[field][0]}, not {wanted} ({_COUNTED[field][1]})"
            for field, most, wanted in zip(Chip._fields, chip, needed, strict=True)
            if wanted > most
        ]
        for name, chip in CHIPS.items()
    }
    if all(lacks.values()):
        said = "; ".join(f"{name} takes {' and '.join(own)}" for name, own in lacks.items())
        raise InputError(f"the network fits no Xylo: {said}")
    return [name for name, own in lacks.items() if not own]


def _host(model: SpikingModel) -> dict[str, Any]:
    spec, encoder, network = model.inputs, model.encoder, model.network
    rate_hz = spec.encoder_rate_hz or 1000 / network.graph.dt_ms
    steps, constants = encoder.recipe()  # type: ignore[operator]
    most = network.graph.populations[spec.population].neuron.most_spikes  # type: ignore[attr-defined]
    constants = constants | {"offset": _offsets(network, spec.population)}
    resampling = "adding up the events" if spec.counts else "taking the newest sample"
    first = [f"bring the signals to rate_hz, by {resampling}"]
    if spec.trained_on_snapshots:
        first = [f"repeat the snapshot {round(spec.trial_s * rate_hz)} times"]
    return {
        "channels": model.provenance.get("data", {}).get("channel_names") or encoder.channel_names,
        "rate_hz": rate_hz,
        "steps_per_sample": int(model.hold(Resampler(spec, rate_hz).rate_hz).steps_per_sample),
        "steps": [
            "reset the chip's state before each trial",
            *first,
            *["subtract the trial's first sample from every sample"] * spec.removes_offset,
            *steps,
            f"counts = floor(current + offset + 0.5), kept within 0 to {most}",
            "send the counts to the chip's inputs in each of steps_per_sample steps",
        ],
        **{name: values.tolist() for name, values in constants.items()},
    }


def run_specification(arguments: Mapping[str, Any], counts: np.ndarray) -> np.ndarray:
    """Return the outputs' [step, output] spikes for [step, input] counts.

    Unlike the network that is trained, this saturates after each single spike, as the chip does.
    """

    def both(hidden: str, out: str = "") -> np.ndarray:
        return np.concatenate([arguments[hidden], arguments[out or f"{hidden}_out"]])

    def decay(x: np.ndarray, dash: np.ndarray) -> np.ndarray:
        return np.maximum(x >> dash, np.where(x > 0, 1, LOWEST))

    def saturated(x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(x, LOWEST), HIGHEST)

    hidden, outputs = arguments["weights_out"].shape
    weights = np.block(
        [
            [arguments["weights_in"][..., 0], np.zeros((counts.shape[1], outputs), int)],
            [arguments["weights_rec"][..., 0], arguments["weights_out"]],
        ]
    )
    dash_syn, dash_mem, threshold = map(both, ("dash_syn", "dash_mem", "threshold"))
    bias, most = both("bias_hidden", "bias_out"), [HIDDEN_SPIKES] * hidden + [1] * outputs
    v, i, spikes = np.zeros((3, hidden + outputs), int)
    result = []
    for given in counts.astype(int):
        arriving = np.concatenate([given, spikes[:hidden]])
        for sender in np.flatnonzero(arriving):
            i = saturated(i + arriving[sender] * weights[sender])
        i = i - decay(i, dash_syn)
        v = saturated(v + saturated(saturated(i - decay(v, dash_mem)) + bias))
        spikes = np.clip(v // threshold, 0, most)
        v = v - spikes * threshold
        result.append(spikes[hidden:])
    return np.array(result)


@torch.no_grad()
def _check(model: SpikingModel, arguments: Mapping[str, Any], read: str) -> Agreement:
    rate_hz = model.inputs.encoder_rate_hz or 1000 / model.network.graph.dt_ms
    signals = torch.tensor(example(model, rate_hz, np.random.default_rng(0)))[None]
    counts = model.run(signals, rate_hz=rate_hz, check_range=False, bin_steps=1)[0].counts
    ours = counts[read][0].numpy()
    theirs = run_specification(arguments, counts[model.inputs.population][0].numpy())
    if (agreement := Agreement.of(ours, theirs)).shared_fraction < 1:
        raise InputError(
            f"a synaptic current exceeds Xylo's 16 bits, so that the chip would give {agreement}. "
            "Train with a smaller dash_syn or max_weight_pa"
        )
    return agreement
