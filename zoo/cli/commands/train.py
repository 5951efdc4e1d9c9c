"""somatozoo train"""

import logging
from argparse import Namespace

from zoo.api import train
from zoo.cli.commands.evaluate import print_metrics
from zoo.config import load_config
from zoo.training import RunFolder
from zoo.training.distributed import may_be_a_follower


def run(arguments: Namespace) -> None:
    if may_be_a_follower(load_config(arguments.config, arguments.overrides).trainer):
        for package in ("zoo", "datamodules"):  # the first process says it all
            logging.getLogger(package).setLevel(logging.ERROR)
    options = {
        name: getattr(arguments, name)
        for name in ("out", "init", "overrides", "resume", "overwrite")
    }
    provenance = train(arguments.config, **options).provenance
    if "metrics" in provenance:
        print_metrics(
            provenance["metrics"], arguments.overrides.get("data.path", provenance["data"]["name"])
        )
        print(f"report: {RunFolder(arguments.out).report}")
