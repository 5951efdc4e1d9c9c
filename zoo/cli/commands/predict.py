"""somatozoo predict"""

import csv
import io
import logging
import sys
from argparse import Namespace
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any, TextIO

import numpy as np

from _somatozoo.errors import InputError, concerning
from _somatozoo.files import replacing
from datamodules.recordings import read_recording
from zoo.cli.live import live_rows, stream_options
from zoo.evaluation.report import csv_cell
from zoo.loading import load_model
from zoo.models import SpikingModel, TrialResult
from zoo.readouts import SomatotopicMap
from zoo.wiring import fetched

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    model = load_model(fetched(arguments.model))
    for option in ("multitouch", "animate"):
        if getattr(arguments, option) and not isinstance(model.readout, SomatotopicMap):
            raise InputError(f"--{option} is for skin models")
    if arguments.ongoing and not model.readout.outputs.episodic:
        raise InputError("--ongoing is for skin and cuneate models")
    if arguments.follow_ms is not None and not (
        arguments.ongoing and "follow_ms" in model.readout.decoder_options
    ):
        raise InputError("--follow-ms shapes a skin model's live position, which --ongoing prints")
    if arguments.file == "-":
        _print(model, live_rows(model, arguments))
    elif arguments.ongoing:
        raise InputError("--ongoing is for standard input, which is the FILE -")
    else:
        _print(model, [_file_rows(model, arguments)])


def _print(model: SpikingModel, results: Iterable[list[Any]]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # the terminal may lack a label's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for number, rows in enumerate(results):
        if not number:
            writer.writerow(map(csv_cell, model.readout.outputs.columns))
        writer.writerows(map(_cell, row) for row in rows)
        sys.stdout.flush()


def _file_rows(model: SpikingModel, arguments: Namespace) -> list[Any]:
    spikes_path, gif_path = arguments.spikes, arguments.animate
    record = spikes_path is not None or gif_path is not None
    options = stream_options(arguments) | {"record": record}
    if gif_path and gif_path.suffix.lower() != ".gif":
        raise InputError(f"{gif_path}: --animate writes a GIF, so end the name with .gif")
    trained = model.provenance.get("data", {})
    recording = read_recording(
        model.family, arguments.file, arguments.rate_hz, model.channels, trained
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
                if gif_path and result.trial == numbers[0]:
                    _animate(model, recording, result, arguments)
    if gif_path and len(numbers) > 1:
        log.info("%s shows trial 0; --trial picks another", gif_path)
    if not rows:
        log.info("%s: the model detected nothing", arguments.file)
    return rows


def _animate(model: Any, recording: Any, result: TrialResult, arguments: Namespace) -> None:
    from zoo.reports.animation import write_animation  # Matplotlib is slow to import

    signals, rate_hz = np.asarray(recording["trials"][result.trial]), recording["rate_hz"]
    write_animation(
        arguments.animate, model.readout, signals, rate_hz, result.spikes, arguments.multitouch
    )


def _chosen(trial: int | None, trials: int) -> range:
    if trial is None:
        return range(trials)
    if not 0 <= trial < trials:
        raise InputError(f"there is no trial {trial}; this file has trials 0 to {trials - 1}")
    return range(trial, trial + 1)


def _cell(value: Any) -> Any:
    if not isinstance(value, float):
        return csv_cell(value)
    return round(value, 4) if abs(value) >= 0.1 else float(f"{value:.4g}")  # targets have any unit


def _write_spikes(file: TextIO, result: TrialResult, dt_ms: float) -> None:
    for name, spikes in result.spikes.items():
        for step, neuron in zip(spikes.step.tolist(), spikes.neuron.tolist(), strict=True):
            file.write(f"{result.trial},{name},{step * dt_ms:.12g},{neuron}\n")
