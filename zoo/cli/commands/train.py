"""somatozoo train"""

import logging
from argparse import Namespace

from _somatozoo.errors import concerning
from zoo.checkpoint import model_class
from zoo.cli.commands.evaluate import print_metrics
from zoo.cli.wiring import open_data
from zoo.config import load_config
from zoo.training import RunFolder
from zoo.training.distributed import may_be_a_follower


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.overrides)
    with concerning(arguments.config):
        model_class(config.family).settings_type.parse(config.model, "model")
    folder = RunFolder(arguments.out)
    # Lightning starts the other processes of a run by repeating its command line.
    if may_be_a_follower():
        for package in ("zoo", "datamodules"):  # the first process says it all
            logging.getLogger(package).setLevel(logging.ERROR)
    else:  # before the data is read, which may take long
        folder.check_free(arguments.resume or arguments.overwrite)

    data = open_data(config.family, config.data, config.seed)
    metrics = folder.train(config, data, arguments.resume, arguments.overwrite)
    if metrics is not None:
        print_metrics(metrics, data.settings.path)
        print(f"report: {folder.report}")
