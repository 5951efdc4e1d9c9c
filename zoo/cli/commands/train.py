"""somatozoo train"""

import logging
from argparse import Namespace

from zoo.api import train, train_repeatedly
from zoo.cli.commands.evaluate import print_metrics
from zoo.config import load_config
from zoo.training import RunFolder
from zoo.training.distributed import may_be_a_follower


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.overrides)
    if may_be_a_follower(config.trainer):
        for package in ("zoo", "datamodules"):  # the first process says it all
            logging.getLogger(package).setLevel(logging.ERROR)
    options = {
        name: getattr(arguments, name)
        for name in ("out", "init", "overrides", "resume", "overwrite")
    }
    if arguments.seeds is not None or arguments.folds is not None:
        seeds = 1 if arguments.seeds is None else arguments.seeds
        summary = train_repeatedly(arguments.config, seeds=seeds, folds=arguments.folds, **options)
        print_metrics(summary, config.data.get("path", "the simulator"))
        print(f"report: {arguments.out / 'summary.html'}")
        return
    provenance = train(arguments.config, **options).provenance
    if "metrics" in provenance:
        print_metrics(
            provenance["metrics"], arguments.overrides.get("data.path", provenance["data"]["name"])
        )
        print(f"report: {RunFolder(arguments.out).report}")
