"""What the cuneate studies share."""

from collections.abc import Mapping
from typing import Any

from _somatozoo.errors import InputError
from zoo.evaluation.report import data_kind
from zoo.loading import load
from zoo.models import CuneateNucleus
from zoo.models.cuneate.report import caveat
from zoo.registry import bundled_configs
from zoo.studies._study import Study

SHIPPED = "cuneate/calcium.forearm_sim"


def trained_model(study: Study, name: str) -> CuneateNucleus:
    """`name` is a trained model, or a config to train on its own data."""
    if name in bundled_configs() or name.endswith((".yaml", ".yml")):
        model = study.train(name)[0]
    else:
        if key := next((key for key in study.overrides if not key.startswith("data.")), None):
            raise InputError(f"{name} is trained already, so --{key} would change nothing")
        model = load(name)
    if not isinstance(model, CuneateNucleus):
        raise InputError(f"{name}: this is not a cuneate model")
    return model


def unless_given(study: Study, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A study's own dotted settings, without those that the user has set."""
    return {key: value for key, value in defaults.items() if key not in study.overrides}


def context(model: CuneateNucleus, data: Any) -> str:
    kind = data_kind(data.describe())
    return (
        f"Data: {data.settings.path} ({kind}). {caveat(model)} The paper's figures are from its "
        "own real presses, and are context only."
    )
