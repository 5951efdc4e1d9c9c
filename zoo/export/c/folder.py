"""Write a model's C to a folder, after a run of it has been held against the model's own."""

import csv
import logging
import math
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

from _somatozoo.errors import InputError
from _somatozoo.files import replacing
from zoo.evaluation.report import csv_cell
from zoo.export.c.model import Source
from zoo.export.c.network import in_bytes
from zoo.export.tracing import example
from zoo.models import SpikingModel
from zoo.network import Network

log = logging.getLogger(__name__)

_CHECKED_TRIALS = 3
_TOLERANCE, _SHARE_OF_CELLS = 0.02, 0.95  # rounding may move a spike, and so a few cells


def write_c(source: Source, model: SpikingModel, rate_hz: float, folder: Path) -> bool:
    """Write the files, and return whether there was a compiler to check them with."""
    for path in (folder / name for name in source.files):
        if path.is_file() and b"somatozoo" not in path.read_bytes()[:400].lower():
            raise InputError(
                f"{path}: no export wrote this file, so it is kept; name another folder"
            )
    checked = _check(source, model, rate_hz)
    with ExitStack() as stack:  # none is renamed until all are written
        for name, text in source.files.items():
            stack.enter_context(replacing(folder / name)).write_text(text, encoding="ascii")
    return checked


@torch.no_grad()
def with_byte_weights(network: Network) -> Network:
    """Return a copy with the weights that the C has in 8 bits."""
    copy = Network(network.graph.model_copy(update={"weight_bits": None}))
    copy.load_state_dict(network.state_dict())
    for name, weights in network.effective_weights_pa().items():
        copy.weights_pa[name].copy_(torch.mul(*in_bytes(weights)))
    return copy


def synaptic_operations_per_s(model: SpikingModel, rate_hz: float) -> float:
    """Return the weights that the C adds for a second of made-up input."""
    signals = example(model, rate_hz, np.random.default_rng(0))
    activity, _ = model.run(torch.tensor(signals)[None], rate_hz=rate_hz, check_range=False)
    graph, sizes = model.network.graph, model.network.layout.sizes
    added = sum(activity.counts[p.source].sum().item() * sizes[p.target] for p in graph.projections)
    return added * 1000 / (activity.state.step * graph.dt_ms)


def compiled(files: Mapping[str, str], folder: Path, command: Sequence[str]) -> Path:
    """Build the program in this folder. `command` is the compiler with its options."""
    for name, text in files.items():
        (folder / name).write_text(text, encoding="ascii")
    sources = [name for name in files if name.endswith(".c")]
    subprocess.run(
        [*command, *sources, "-lm", "-o", "model"], cwd=folder, check=True, capture_output=True
    )
    return folder / "model"


def as_lines(signals: np.ndarray) -> str:
    return "".join(",".join(map(repr, sample)) + "\n" for sample in signals.tolist())


def rows_of_program(program: Path, signals: np.ndarray) -> list[list[str]]:
    """Return the rows that it prints for [time, channel] signals, without their header."""
    result = subprocess.run([program], input=as_lines(signals).encode(), capture_output=True)
    if result.returncode:
        raise InputError(f"the C program failed: {result.stderr.decode(errors='replace')}")
    return list(csv.reader(result.stdout.decode().splitlines(keepends=True)))[1:]


def same_cells(printed: Sequence[Sequence[str]], records: Sequence[Any]) -> float:
    """Return the share of the records' cells that are printed, numbers to within 2 %."""
    same = 0
    for ours, theirs in zip(zip(*records, strict=True), zip(*printed, strict=True), strict=False):
        if isinstance(ours[0], str):
            same += sum(csv_cell(a) == b for a, b in zip(ours, theirs, strict=False))
            continue
        reach = _TOLERANCE * (np.ptp(ours) or abs(ours[0])) + 1e-4
        same += sum(
            math.isclose(a, float(b), rel_tol=1e-3, abs_tol=reach)
            for a, b in zip(ours, theirs, strict=False)
        )
    cells = max(sum(map(len, printed)), sum(map(len, records)))
    return same / cells if cells else 1.0


def _check(source: Source, model: SpikingModel, rate_hz: float) -> bool:
    compiler = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
    if compiler is None:
        return False
    random, agreeing, outputs = np.random.default_rng(0), 0, model.readout.outputs
    with tempfile.TemporaryDirectory(prefix="somatozoo-") as folder:
        try:
            program = compiled(source.files, Path(folder), [compiler, "-std=c99", "-O1"])
        except subprocess.CalledProcessError as error:
            log.warning("%s cannot build it: %s", compiler, error.stderr.decode(errors="replace"))
            return False
        for _ in range(_CHECKED_TRIALS):
            signals = example(model, rate_hz, random).astype(np.float32)
            stream = model.stream(rate_hz, noise=False, check_range=False)
            if source.takes_snapshots:
                signals = signals[-1:]
            try:
                printed = rows_of_program(program, signals)
            except OSError:  # programs may not be run from the temporary folder
                return False
            if outputs.per_trial and not outputs.episodic:
                printed = printed[-1:]
            records = stream.advance(signals) + stream.ongoing
            agreeing += same_cells(printed, records) >= _SHARE_OF_CELLS
    if 2 * agreeing < _CHECKED_TRIALS:
        raise InputError(
            "compiled here, the C does not print the model's rows for made-up input, so nothing "
            "was written. A part may need more than single precision; ONNX has double"
        )
    return True
