"""somatozoo deploy"""

import importlib
import importlib.util
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from _somatozoo.errors import InputError
from zoo.config import section
from zoo.dynapse import Board, DeploymentFolder, Target, read_calibration
from zoo.dynapse.adapter import Adapter
from zoo.dynapse.settings import DeploySettings
from zoo.dynapse.stages import stage_table
from zoo.evaluation.report import data_kind, table_as_text
from zoo.loading import load
from zoo.wiring import data_for_model, fetched


def run(arguments: Namespace) -> None:
    folder, earlier = DeploymentFolder(arguments.out), DeploymentFolder(arguments.model)
    folder.check_free(arguments.resume or arguments.overwrite)
    reuse = earlier if earlier.record.is_file() else None
    inherited = reuse.target().settings.model_dump() if reuse else {}
    settings = DeploySettings.parse(section("deploy", arguments.overrides, inherited), "deploy")
    target = Target(chip=arguments.chip, chip_seed=arguments.chip_seed, settings=settings)
    calibration = read_calibration(arguments.calibration) if arguments.calibration else None
    known_serial = calibration and calibration.serial_number
    if arguments.resume and folder.record.is_file():
        known_serial = folder.target().serial_number or known_serial
    model = load(reuse.model if reuse else fetched(arguments.model))
    headline = Adapter(model, settings).headline
    data = data_for_model(model, arguments.overrides)

    with chosen_board(arguments, known_serial or None) as board:
        options = {"resume": arguments.resume, "reuse": reuse, "calibration": calibration}
        metrics = folder.deploy(model, data, target, board=board, **options)
    kind = data_kind(metrics)
    print(f"test results on {data.settings.path} ({kind} data), tuned for the {target.chip}")
    print(table_as_text([{k: row[k] for k in ("stage", headline)} for row in stage_table(metrics)]))
    active_uw, rest_uw = metrics["power_uw"], metrics["rest_power_uw"]
    print(f"estimated power: {active_uw:.3g} µW active, {rest_uw:.3g} µW at rest")
    if seconds := metrics.get("board_time_s"):
        minutes = (seconds["calibration"] + seconds["tuning"]) / 60
        print(f"board time for calibration and fine-tuning: {minutes:.1f} min")
    if unusual := metrics.get("unusual_biases"):
        print(f"biases outside the range of the public sets: {len(unusual)}, named in the report")
    print(f"report: {folder.report}")


def chosen_board(
    arguments: Namespace, known_serial: str | None = None
) -> AbstractContextManager[Board | None]:
    """Open the board that the arguments name, or give None for the emulator."""
    if arguments.chip == "board":
        return Board(_samna(), arguments.chip_seed, serial_number=arguments.serial or known_serial)
    if arguments.serial:
        raise InputError("--serial names a board, so it needs --chip board")
    return nullcontext()


def _samna() -> Any:
    if importlib.util.find_spec("samna") is None:
        raise InputError(
            "--chip board needs SynSense's samna (written for 0.17), which somatozoo does not "
            "install: importing its package can start a download"
        )
    return importlib.import_module("samna")
