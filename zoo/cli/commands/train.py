"""somatozoo train"""

import os
from argparse import Namespace

from _somatozoo.errors import concerning
from zoo.checkpoint import model_class
from zoo.cli.commands.evaluate import print_metrics
from zoo.cli.wiring import open_data
from zoo.config import load_config
from zoo.training import RunFolder


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.overrides)
    with concerning(arguments.config):
        model_class(config.family).settings_type.parse(config.model, "model")
    folder = RunFolder(arguments.out)
    # Lightning starts the other processes of a run by repeating its command line.
    is_follower = any(
        os.environ.get(rank, "0") != "0" for rank in ("LOCAL_RANK", "NODE_RANK", "RANK")
    )
    if not (arguments.resume or arguments.overwrite or is_follower):
        folder.check_free()

    data = open_data(config.family, config.data, config.seed)
    metrics = folder.train(config, data, arguments.resume)
    if metrics is not None:
        print_metrics(metrics, data.settings.path)
        print(f"report: {folder.report}")
