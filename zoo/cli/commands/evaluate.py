"""somatozoo evaluate"""

import json
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from _somatozoo.errors import concerning
from zoo.evaluation.report import data_kind, flat, format_value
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
    metrics |= _stored_beside(model.provenance, data, metrics)
    if arguments.json:
        print(json.dumps(metrics, indent=2))
    else:
        print_metrics(metrics, data.settings.path)


def _stored_beside(provenance: Mapping[str, Any], data: Any, metrics: Mapping[str, Any]) -> Any:
    """Return what training put beside its metrics, as far as that holds for these."""
    stored, trained = provenance.get("metrics", {}), provenance["data"]["fingerprint"]
    if (trained, provenance.get("split")) != (data.fingerprint, data.split_digest):
        return {}
    holds = ["baseline", *["cost", "comparison"] * (flat(stored) == flat(metrics))]
    return {key: value for key, value in stored.items() if key in holds}


def print_metrics(metrics: Mapping[str, Any], data_name: str) -> None:
    print(f"test results on {data_name} ({data_kind(metrics)} data)")
    theirs = metrics.get("baseline", {})
    for name, value in flat(metrics).items():
        beside = f"baseline {format_value(theirs[name])}" if name in theirs else ""
        print(f"  {name:<24}{format_value(value):<10}{beside * (name != 'trials')}".rstrip())
    if cost := metrics.get("cost"):
        print("cost:", ", ".join(f"{format_value(each)} {name}" for name, each in cost.items()))
    if theirs:
        print(metrics.get("comparison", {}).get("sentence", f"baseline: {theirs['name']}"))
