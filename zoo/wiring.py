"""Find the data for a model or a config. Nothing here imports Lightning until it opens data."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import datamodules
from _somatozoo.errors import InputError, concerning, suggestion
from datamodules.downloads import download
from zoo import loading, published
from zoo.config import section
from zoo.models import SpikingModel
from zoo.models.checks import check_strength

if TYPE_CHECKING:
    from datamodules import TrialDataModule
    from zoo.tasks import Task

log = logging.getLogger(__name__)


def fetched(name: str) -> str:
    """Return a MODEL argument, once any files that it is built from are downloaded."""
    if name in published.NETWORKS:
        download(published.DATA_SET, announce=False)
    return name


def data_class(family: str) -> "type[TrialDataModule]":
    if family not in (known := datamodules.FAMILIES):
        raise InputError(f"there is no family '{family}'. {suggestion(family, known)}")
    return known[family]


def open_data(family: str, settings: Mapping[str, Any], seed: int = 0) -> "TrialDataModule":
    """Return the datamodule of a config's `data` section."""
    datamodule = data_class(family)
    checked = datamodule.settings_type.parse({"path": datamodule.simulator, **settings}, "data")
    return datamodule(seed=seed, **checked.model_dump(exclude_unset=True))


def data_for_model(model: SpikingModel, overrides: Mapping[str, Any]) -> "TrialDataModule":
    """Return the data that the model was trained on, or what the `data.*` overrides make of it."""
    trained = model.provenance.get("config", {}).get("data", {})
    trained = trained | {"path": model.provenance["data"]["name"]}

    def matched(settings: Mapping[str, Any]) -> "TrialDataModule":
        data = open_data(model.family, section("data", overrides, settings))
        data.match_channels(model.provenance["data"])
        data.read_as_trained(model.provenance)
        return data

    if overrides.get("data.path", trained["path"]) == trained["path"]:
        data = matched(trained)
        changed = model.provenance["data"]["fingerprint"] not in ("", data.fingerprint)
        if changed and data.source and not any(key.startswith("data.") for key in overrides):
            log.warning(
                "%s is not as it was when the model was trained, so its test trials are not known: "
                "the model may have learned from those that are scored",
                trained["path"],
            )
        return data
    # Events have no rate of their own, so they are binned as in training.
    data = matched(
        {"rate_hz": model.inputs.rate_hz} if model.provenance["data"].get("events") else {}
    )
    if data.fingerprint == model.provenance["data"]["fingerprint"]:
        # The training data under another name: its test trials must be the same ones.
        return matched(trained)
    trials = (data[trial]["signals"] for trial in range(len(data)))
    with concerning(data.settings.path):
        check_strength(model.encoder, trials, model.inputs.removes_offset, may_rest=False)
    return data


def find_atlas(model: Any) -> None:
    """Give a skin model of the first release its atlas, if its training data can be found."""
    is_due = hasattr(model, "keep_atlas") and not model.settings.recalibrated
    if is_due and "atlas" not in model.provenance and "data" in model.provenance:
        with suppress(InputError):
            data = data_for_model(model, {})
            # A simulator's fingerprint depends on the machine.
            if data.source is None or data.fingerprint == model.provenance["data"]["fingerprint"]:
                model.keep_atlas(data)


def model_and_data(name: str, overrides: Mapping[str, Any]) -> "tuple[Task, TrialDataModule]":
    model = loading.load(fetched(name))
    return model, data_for_model(model, overrides)
