"""What the cuneate studies share."""

from collections.abc import Mapping
from typing import Any

from zoo.evaluation.report import data_kind
from zoo.families import CuneateNucleus
from zoo.studies._study import Study

SHIPPED = "cuneate/calcium.forearm_sim"


def trained_model(study: Study, name: str) -> CuneateNucleus:
    """`name` is a trained model, or a config to train on its own data."""
    return study.model_and_data(name, "cuneate", strict=True)[0]


def unless_given(study: Study, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A study's own dotted settings, without those that the user has set."""
    return {key: value for key, value in defaults.items() if key not in study.overrides}


def context(model: CuneateNucleus, data: Any) -> str:
    kind = data_kind(data.describe())
    return (
        f"Data: {data.settings.path} ({kind}). {model.caveat} The paper's figures are from its "
        "own real presses, and are context only."
    )
