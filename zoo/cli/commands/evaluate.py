"""somatozoo evaluate"""

import json
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from _somatozoo.errors import concerning
from zoo.evaluation.report import data_kind, format_value
from zoo.loading import load
from zoo.wiring import data_for_model, fetched


def run(arguments: Namespace) -> None:
    model = load(fetched(arguments.model))
    if arguments.bits is not None:
        model.quantise(arguments.bits)
    data = data_for_model(model, arguments.overrides)
    with concerning(data.settings.path):
        metrics = model.evaluate(model.held_out(data), arguments.seed, arguments.noise)
    metrics["simulated"] = data.describe()["simulated"]
    if arguments.json:
        print(json.dumps(metrics, indent=2))
    else:
        print_metrics(metrics, data.settings.path)


def print_metrics(metrics: Mapping[str, Any], data_name: str) -> None:
    print(f"test results on {data_name} ({data_kind(metrics)} data)")
    for name, value in metrics.items():
        if name != "simulated":
            print(f"  {name:<24}{format_value(value)}")
