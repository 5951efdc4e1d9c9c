"""somatozoo predict"""

import csv
import logging
import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

from _somatozoo.errors import InputError, concerning
from _somatozoo.files import replacing
from zoo.cli.wiring import data_class, load_model
from zoo.models.base import TrialResult

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    model, spikes_path = load_model(arguments.model), arguments.spikes
    options = {"seed": arguments.seed, "noise": arguments.noise, "record": spikes_path is not None}
    if arguments.multitouch:
        if model.family != "skin":
            raise InputError("--multitouch is for skin models")
        options["multitouch"] = True
    if spikes_path and spikes_path.resolve() == Path(arguments.file).resolve():
        raise InputError(f"{spikes_path}: --spikes would overwrite the recording")
    recording = data_class(model.family).read_recording(
        arguments.file, arguments.rate_hz, model.channels
    )
    with concerning(arguments.file):
        recording = model.interpret(recording)
        numbers = _chosen(arguments.trial, len(recording["trials"]))

    rows = []  # printed at the end, so that a fault in a late trial leaves no partial result
    with ExitStack() as stack:
        if spikes_path:
            file = stack.enter_context(stack.enter_context(replacing(spikes_path)).open("w"))
            file.write("trial,population,time_ms,neuron\n")
        with concerning(arguments.file):
            for result in model.run_trials(recording, numbers, **options):
                rows += result.rows
                if spikes_path:
                    _write_spikes(file, result, model.network.graph.dt_ms)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(model.row_type._fields)
    writer.writerows(map(_cell, row) for row in rows)
    if not rows:
        log.info("%s: the model detected nothing", arguments.file)


def _chosen(trial: int | None, trials: int) -> range:
    if trial is None:
        return range(trials)
    if not 0 <= trial < trials:
        raise InputError(f"there is no trial {trial}; this file has trials 0 to {trials - 1}")
    return range(trial, trial + 1)


def _cell(value: Any) -> Any:
    return round(value, 4) if isinstance(value, float) else value


def _write_spikes(file: TextIO, result: TrialResult, dt_ms: float) -> None:
    for name, spikes in result.spikes.items():
        for step, neuron in zip(spikes.step.tolist(), spikes.neuron.tolist(), strict=True):
            file.write(f"{result.trial},{name},{step * dt_ms:.12g},{neuron}\n")
