"""somatozoo evaluate"""

import json
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from _somatozoo.errors import concerning
from zoo.cli.wiring import data_for_model, load_model
from zoo.evaluation.report import format_value


def run(arguments: Namespace) -> None:
    model = load_model(arguments.model)
    if arguments.bits is not None:
        model.quantise(arguments.bits)
    data = data_for_model(model, arguments.overrides)
    with concerning(data.settings.path):
        batches = data.evaluation_dataloader(model.provenance["data"]["fingerprint"])
        metrics = model.evaluate(batches, arguments.seed, arguments.noise)
    metrics["simulated"] = data.describe()["simulated"]
    if arguments.json:
        print(json.dumps(metrics, indent=2))
    else:
        print_metrics(metrics, data.settings.path)


def print_metrics(metrics: Mapping[str, Any], data_name: str) -> None:
    print(
        f"test results on {data_name} ({'simulated' if metrics['simulated'] else 'recorded'} data)"
    )
    for name, value in metrics.items():
        if name != "simulated":
            print(f"  {name:<24}{format_value(value)}")
