"""somatozoo deploy"""

import importlib
import importlib.util
from argparse import Namespace
from contextlib import nullcontext
from typing import Any

from _somatozoo.errors import InputError
from zoo.config import section
from zoo.dynapse import Board, DeploymentFolder, Target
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
    model = load(reuse.model if reuse else fetched(arguments.model))
    headline = Adapter(model, settings).headline
    data = data_for_model(model, arguments.overrides)

    with Board(_samna(), target.chip_seed) if target.chip == "board" else nullcontext() as board:
        metrics = folder.deploy(
            model, data, target, resume=arguments.resume, reuse=reuse, board=board
        )
    kind = data_kind(metrics)
    print(f"test results on {data.settings.path} ({kind} data), tuned for the {target.chip}")
    print(table_as_text([{k: row[k] for k in ("stage", headline)} for row in stage_table(metrics)]))
    active_uw, rest_uw = metrics["power_uw"], metrics["rest_power_uw"]
    print(f"estimated power: {active_uw:.3g} µW active, {rest_uw:.3g} µW at rest")
    print(f"chip time for matching and fine-tuning: {metrics['chip_time_s']['tuning']:.0f} s")
    print(f"report: {folder.report}")


def _samna() -> Any:
    if importlib.util.find_spec("samna") is None:
        raise InputError(
            "--chip board needs SynSense's samna (written for 0.17), which somatozoo does not "
            "install: importing its package can start a download"
        )
    return importlib.import_module("samna")
