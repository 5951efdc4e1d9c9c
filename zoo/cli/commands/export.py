"""somatozoo export"""

import logging
from argparse import Namespace
from pathlib import Path
from typing import Any

from _somatozoo.errors import InputError, concerning
from zoo.config import section
from zoo.dynapse import DeploymentFolder, read_netlist, write_netlist
from zoo.dynapse.adapter import Adapter
from zoo.dynapse.health import unusual_biases
from zoo.dynapse.netlist_file import BIAS_FILE, NETLIST_FILE, note_on_biases
from zoo.dynapse.settings import DeploySettings
from zoo.evaluation.report import data_kind, format_value
from zoo.export import require_extra
from zoo.export.nir_limits import (
    inexpressible,
    needs_portable_form,
    with_stand_ins,
    without_refractory_periods,
)
from zoo.export.tracing import own_rate_hz
from zoo.loading import load
from zoo.network import Network
from zoo.registry import list_models
from zoo.tasks import Task
from zoo.wiring import data_for_model, fetched

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    given = [(f"--{key}", key.split(".")[0]) for key in arguments.overrides]
    given += [("--rate-hz", "rate")] * (arguments.rate_hz is not None)
    given += [("--approximate", "approximate")] * arguments.approximate
    given += [("--weight-bits", "bits")] * (arguments.weight_bits is not None)
    given += [("--follow-ms", "follow")] * (arguments.follow_ms is not None)
    export, takes = {
        "c": (_to_c, ("data", "rate", "bits", "follow")),
        "onnx": (_to_onnx, ("data", "rate", "follow")),
        "nir": (_to_nir, ("data", "approximate")),
        "nir-portable": (_to_portable_nir, ("data", "approximate")),
        "xylo": (_to_xylo, ()),
        "dynapse": (_to_dynapse, ("deploy",)),
    }[arguments.to]
    for option in (option for option, kind in given if kind not in takes):
        raise InputError(f"{option} has no meaning with --to {arguments.to}")
    export(arguments)


def _to_c(arguments: Namespace) -> None:
    from zoo.export.c.folder import synaptic_operations_per_s, with_byte_weights, write_c
    from zoo.export.c.model import to_c

    model, bits, cost = _model_for_a_file(arguments), arguments.weight_bits or 32, []
    takes_snapshots = model.inputs.trained_on_snapshots and arguments.rate_hz is None
    rate_hz = model.held_rate_hz(0) if takes_snapshots else _rate_hz(model, arguments)
    source = to_c(model, rate_hz, _notes(arguments.model), bits)
    if bits == 8:
        log.info("measuring the cost of 8-bit weights")
        cost = _cost(model, with_byte_weights(model.network), arguments.overrides, "8 bits")
    if write_c(source, model, rate_hz, arguments.out):
        log.info("checked on made-up input: compiled here, it prints the model's rows")
    else:
        log.warning("no C compiler works here, so the files were not checked")
    log.info(
        "the model takes %d channels at %g Hz, and runs without noise", model.channels, rate_hz
    )
    synaptic = synaptic_operations_per_s(model, rate_hz)
    print(
        *(arguments.out / name for name in source.files),
        f"flash: {source.flash_bytes / 1024:.1f} kB of constants, and some kB of code",
        f"RAM: {source.ram_bytes / 1024:.1f} kB",
        f"operations a second: {source.operations_per_s + synaptic:,.0f}, of which "
        f"{synaptic:,.0f} are synaptic on made-up input",
        *cost,
        sep="\n",
    )


def _rate_hz(model: Task, arguments: Namespace) -> float:
    if arguments.rate_hz is not None:
        return arguments.rate_hz
    if not arguments.overrides and (rate_hz := own_rate_hz(model)) is not None:
        return rate_hz
    try:
        rate_hz = float(data_for_model(model, arguments.overrides)[0].get("rate_hz", 0))
    except InputError as error:
        raise InputError(f"{error} The data tells the sampling rate; or give --rate-hz") from None
    return rate_hz or own_rate_hz(model) or 0.0


def _to_onnx(arguments: Namespace) -> None:
    require_extra("onnx")
    from zoo.export.onnx_file import write_onnx

    model = _model_for_a_file(arguments)
    rate_hz = _rate_hz(model, arguments)
    agreement = write_onnx(model, rate_hz, arguments.out, _notes(arguments.model))
    log.info("the file takes %d channels at %g Hz, and runs without noise", model.channels, rate_hz)
    log.info("checked on made-up input: ONNX Runtime gives %s", agreement)
    print(arguments.out)


def _to_nir(arguments: Namespace) -> None:
    require_extra("nir")
    from zoo.export.nir_write import Terminals, write_nir

    model, cost = _model_for_a_file(arguments), []
    if reason := needs_portable_form(model.network.graph):
        log.info("--to nir has no form for %s, so this is --to nir-portable", reason)
        return _to_portable_nir(arguments)
    lost = inexpressible(model.network.graph)
    if lost and not arguments.approximate:
        raise InputError(
            f"{arguments.model}: NIR cannot express {', or '.join(lost)}. With --approximate, the "
            "nearest graph is written and its cost is measured"
        )
    network = with_stand_ins(model.network)
    if lost:
        log.info("measuring the cost of losing %s", ", and ".join(lost))
        cost = _cost(model, without_refractory_periods(network), arguments.overrides)
    agreement = write_nir(network, Terminals.of(model), arguments.out, _notes(arguments.model))
    log.info("the file holds the network without noise, encoder or readout")
    log.info("checked on made-up input: read back, it gives %s", agreement)
    print(arguments.out, *cost, sep="\n")


def _to_portable_nir(arguments: Namespace) -> None:
    require_extra("nir")
    from zoo.export.nir_portable import nearest, of_model, write_portable

    model, cost = _model_for_a_file(arguments), []
    plan, lost = nearest(*of_model(model))
    if lost and not arguments.approximate:
        raise InputError(
            f"{arguments.model}: portable NIR cannot hold {', or '.join(lost)}. With "
            "--approximate, the nearest graph is written and its cost is measured"
        )
    if lost:
        log.info("measuring the cost of losing %s", ", and ".join(lost))
        cost = _cost(model, plan.network(), arguments.overrides)
    write_portable(plan, arguments.out, _notes(arguments.model))
    log.info(
        "the file holds the network without noise, encoder or readout. Its output is '%s', and "
        "one of the model's steps of %g ms is 0.1 ms in it",
        *(plan.outputs[0], plan.dt_ms),
    )
    print(arguments.out, *cost, sep="\n")


def _to_xylo(arguments: Namespace) -> None:
    from zoo.export.xylo import write_xylo

    model = _model_for_a_file(arguments)
    with concerning(arguments.model):
        chips, agreement = write_xylo(model, arguments.out, _notes(arguments.model))
    log.info("the network fits Xylo %s; no chip was tried", ", ".join(chips))
    log.info("checked on made-up input: the file's numbers give %s", agreement)
    print(arguments.out)


def _cost(
    model: Task, approximation: Network, overrides: dict[str, Any], name: str = "NIR"
) -> list[str]:
    """Put another network in the model's place, and return lines that compare the test results."""
    try:
        data = data_for_model(model, overrides)
    except InputError as error:
        raise InputError(
            f"{error} The cost is measured on labelled data: see --data.path"
        ) from None
    results = []
    for network in (model.network, approximation):
        model.network = network
        with concerning(data.settings.path):
            results.append(model.evaluate(model.held_out(data), noise=False))
    kind = data_kind(data.describe())
    keys = dict.fromkeys([next(iter(results[0])), model.monitor, "missed_fraction"])
    return [f"cost on {data.settings.path} ({kind} data, no noise): model -> {name}"] + [
        f"  {key:<24}{format_value(results[0][key])} -> {format_value(results[1][key])}"
        for key in keys
        if key in results[0]
    ]


def _model_for_a_file(arguments: Namespace) -> Task:
    out, source = arguments.out, DeploymentFolder(arguments.model)
    if source.record.is_file():
        raise InputError(
            f"{source.path}: a deployment runs on the chip, and exports only to dynapse. "
            f"For the trained model, name {source.model}"
        )
    if arguments.to == "c":
        if out.exists() and not out.is_dir():
            raise InputError(f"{out}: this is a file; for c, --out names a folder")
    elif out.is_dir():
        raise InputError(f"{out}: this is a folder; for {arguments.to}, --out names a file")
    elif out.suffix == ".ckpt" or out.resolve() == Path(arguments.model).resolve():
        suffix = {"xylo": "json", "nir-portable": "nir"}.get(arguments.to, arguments.to)
        raise InputError(f"{out}: this is a checkpoint's name; end it with .{suffix}")
    model = load(fetched(arguments.model))
    if arguments.follow_ms is not None:
        if "follow_ms" not in (readout := model.readout).decoder_options:
            raise InputError("--follow-ms is for skin models")
        changed = readout.settings.model_dump() | {"follow_ms": arguments.follow_ms}
        readout.settings = type(readout.settings).parse(changed)
    return model


def _notes(name: str) -> dict[str, str]:
    """A zoo model's licence goes with it."""
    for record in (record for record in list_models() if record.name == name):
        return {"model": name, "licence": record.licence, "credit": record.credit}
    return {}


def _to_dynapse(arguments: Namespace) -> None:
    out, source = arguments.out, DeploymentFolder(arguments.model)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: this is a file; for dynapse, --out names a folder")
    if DeploymentFolder(out).record.exists():
        raise InputError(f"{out}: this would replace a deployment's tuned netlist; choose another")
    if source.record.is_file():
        if arguments.overrides:
            raise InputError(f"{source.path}: a deployment is exported as it is, with no settings")
        netlist = read_netlist(source.path)
    else:
        settings = DeploySettings.parse(section("deploy", arguments.overrides), "deploy")
        model = load(fetched(arguments.model))
        with concerning(arguments.model):
            netlist = Adapter(model, settings).lower(slowdown=settings.slowdown or 1).netlist()
        log.info("this netlist is rounded but not retrained; `somatozoo deploy` makes a better one")
    write_netlist(out, netlist)
    log.info(note_on_biases(netlist))
    if unusual := dict.fromkeys(str(row["bias"]) for row in unusual_biases(netlist)):
        log.info("outside the range of the public sets, in some core: %s", ", ".join(unusual))
    print(out / NETLIST_FILE, out / BIAS_FILE, sep="\n")
