"""netlist.json. Every netlist is validated as it is written and as it is read."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo import limits
from _somatozoo.errors import InputError, concerning, parsing, suggestion
from _somatozoo.files import check_format_version, replacing
from zoo.dynapse import hardware
from zoo.dynapse.biases import Biases, write_biases
from zoo.dynapse.hardware import CAM_ENTRIES, CHIPS, NEURONS_PER_CORE, SYNAPSE_TYPES, TAGS, UNUSED
from zoo.dynapse.netlist import CircuitName, Label, Netlist
from zoo.dynapse.validation import validate

NETLIST_FORMAT = 2
NETLIST_FILE, BIAS_FILE = "netlist.json", "biases.txt"
_NOMINAL_NOTE = (
    "The biases are uncalibrated: they are nominal currents for the emulator's circuit "
    "constants, and were not measured on silicon."
)
_UNCALIBRATED_NOTE = (
    "The biases are uncalibrated: they suit a circuit that was fitted to recordings of one other "
    "chip. `somatozoo deploy` finds those of yours."
)
_CALIBRATED_NOTE = "The biases were calibrated from the spikes of one chip, and suit no other."

log = logging.getLogger(__name__)


def note_on_biases(netlist: Netlist) -> str:
    """Return a sentence on how far the netlist's biases can be trusted."""
    if netlist.circuit == "nominal":
        return _NOMINAL_NOTE
    return _CALIBRATED_NOTE if netlist.calibrated else _UNCALIBRATED_NOTE


def write_netlist(folder: str | Path, netlist: Netlist) -> list[str]:
    """Write netlist.json and biases.txt, and return the validator's warnings."""
    record = as_record(netlist)
    warnings = validate(from_record(record))
    for warning in warnings:
        log.warning(warning)
    # A line for each item, so that the file can be searched and compared.
    parts = [
        f'"{key}": [\n' + ",\n".join(map(json.dumps, value)) + "\n]"
        if isinstance(value, list)
        else f'"{key}": {json.dumps(value)}'
        for key, value in record.items()
    ]
    # The netlist takes its name last, so that a full disk leaves the old pair of files.
    with replacing(Path(folder) / NETLIST_FILE) as temporary:
        temporary.write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")
        write_biases(Path(folder) / BIAS_FILE, netlist.biases)
    return warnings


def read_netlist(path: str | Path) -> Netlist:
    """From a netlist.json, or from the folder that holds one."""
    path = Path(path) / NETLIST_FILE if Path(path).is_dir() else Path(path)
    path.stat()  # a missing file is not a damaged one
    with concerning(path):
        with parsing("netlist"):
            text = limits.read_text(path, limits.NETLIST)
            netlist = from_record(limits.parse_json(text, parse_float=_number))
        for warning in validate(netlist):
            log.warning("%s: %s", path, warning)
    return netlist


def _number(text: str) -> int | float:
    """Some programs write every number with a point."""
    return int(value) if (value := float(text)).is_integer() else value


def as_record(netlist: Netlist) -> dict[str, Any]:
    def tag(value: int) -> dict[str, Any]:
        return {"core": value // NEURONS_PER_CORE, "neuron": value % NEURONS_PER_CORE}

    routes = [
        [{"chip": chip, "core_mask": mask} for chip, mask in enumerate(masks) if mask]
        for masks in netlist.core_masks.tolist()
    ]
    inputs = [
        {"population": name, "index": index, **tag(int(netlist.input_tags[row]))}
        | {"routes": routes[row]}
        for row, (name, index) in enumerate(netlist.inputs)
    ]
    neurons = []
    for row, (name, index) in enumerate(netlist.neurons):
        chip, own_tag = divmod(int(netlist.addresses[row]), TAGS)
        entries = zip(netlist.cam_tags[row].tolist(), netlist.cam_types[row].tolist(), strict=True)
        cams = [tag(t) | {"type": SYNAPSE_TYPES[kind]} for t, kind in entries if t != UNUSED]
        neurons.append(
            {"population": name, "index": index, "chip": chip, **tag(own_tag)}
            | {"cams": cams, "routes": routes[len(inputs) + row]}
        )
    newest = {"format_version": NETLIST_FORMAT, "circuit": netlist.circuit}
    return ({"format_version": 1} if netlist.circuit == "nominal" else newest) | {
        "calibrated": netlist.calibrated,
        "note": note_on_biases(netlist),
        "inputs": inputs,
        "neurons": neurons,
        "biases": netlist.biases.records(),
    }


def from_record(record: Mapping[str, Any]) -> Netlist:
    """Checks the range of every field."""
    check_format_version(record.get("format_version"), NETLIST_FORMAT, "netlist")
    for key in ("inputs", "neurons", "biases"):
        if not isinstance(record.get(key), list):
            raise InputError(f"a netlist needs a list '{key}'")
    inputs, neurons = record["inputs"], record["neurons"]
    senders = len(inputs) + len(neurons)
    labels, places = [], np.zeros(senders, np.int64)
    reaches = np.zeros((senders, hardware.CORES), bool)
    cam_tags = np.full((len(neurons), CAM_ENTRIES), UNUSED)
    cam_types = np.zeros_like(cam_tags)
    for sender, item in enumerate(inputs + neurons):
        row = sender - len(inputs)
        with concerning(f"inputs.{sender}" if row < 0 else f"neurons.{row}"):
            labels.append(
                Label(str(item.get("population", "inputs")), _field(item, "index", 2**20))
            )
            places[sender] = _tag(item)
            reaches[sender] = _routes(item.get("routes", []))
            if row < 0:
                continue
            places[sender] += TAGS * _field(item, "chip", CHIPS)
            if len(item["cams"]) > CAM_ENTRIES:
                raise InputError(
                    f"{labels[-1]} has {len(item['cams'])} CAM entries; the limit is {CAM_ENTRIES}"
                )
            for slot, cam in enumerate(item["cams"]):
                if (kind := cam.get("type")) not in SYNAPSE_TYPES:
                    hint = suggestion(str(kind), SYNAPSE_TYPES)
                    raise InputError(f"there is no synapse type {kind!r}. {hint}")
                cam_tags[row, slot], cam_types[row, slot] = _tag(cam), SYNAPSE_TYPES.index(kind)
    netlist = Netlist(
        labels[: len(inputs)],
        places[: len(inputs)],
        labels[len(inputs) :],
        places[len(inputs) :],
        cam_tags,
        cam_types,
        reaches,
        Biases.from_records(record["biases"]),
        _circuit(record),
        calibrated=record["format_version"] > 1 and record.get("calibrated") is True,
    )
    listening = netlist.listeners() > 0
    for sender, item in enumerate(inputs):
        if "routes" not in item:  # a generator needs none: it goes to whoever listens
            reaches[sender] = listening[:, places[sender]]
    return netlist


def _circuit(record: Mapping[str, Any]) -> CircuitName:
    if record["format_version"] == 1:
        if record.get("circuit", "nominal") != "nominal":
            log.warning("a netlist of format version 1 has the nominal circuit; change it to 2")
        return "nominal"
    if (name := record.get("circuit")) not in ("measured", "nominal"):
        raise InputError(f"'circuit' must be 'measured' or 'nominal', not {name!r}")
    return name


def _field(item: Mapping[str, Any], key: str, count: int, first: int = 0) -> int:
    value = item.get(key)
    if type(value) is not int or not first <= value < count:
        raise InputError(f"'{key}' must be a whole number, {first} to {count - 1}, not {value!r}")
    return value


def _tag(item: Mapping[str, Any]) -> int:
    core = _field(item, "core", hardware.CORES_PER_CHIP)
    return NEURONS_PER_CORE * core + _field(item, "neuron", NEURONS_PER_CORE)


def _routes(routes: list[Mapping[str, Any]]) -> np.ndarray:
    reached = np.zeros((CHIPS, hardware.CORES_PER_CHIP), bool)
    for route in routes:
        chip = _field(route, "chip", CHIPS)
        if reached[chip].any():
            raise InputError(f"two routes lead to chip {chip}; join their core masks")
        reached[chip] = _field(route, "core_mask", 16, first=1) >> np.arange(4) & 1
    return reached.ravel()
