"""Find the data for a model or a config."""

from collections.abc import Mapping
from typing import Any

from _somatozoo.errors import InputError, concerning, suggestion
from datamodules import FAMILIES, TrialDataModule
from datamodules.downloads import download
from datamodules.signals import SignalDataModule
from zoo import loading, published
from zoo.config import with_overrides
from zoo.models import CuneateNucleus, SkinLocaliser, TextureClassifier, ZooModel
from zoo.models.strength import check_strength


def load_model(name: str) -> ZooModel:
    if name in published.NETWORKS:
        download(published.DATA_SET, announce=False)
    return loading.load(name)


def data_class(family: str) -> type[TrialDataModule]:
    if family not in FAMILIES:
        raise InputError(f"there is no family '{family}'. {suggestion(family, FAMILIES)}")
    return FAMILIES[family]


def open_data(family: str, settings: Mapping[str, Any], seed: int = 0) -> TrialDataModule:
    """From a config's `data` section."""
    datamodule = data_class(family)
    checked = datamodule.settings_type.parse({"path": datamodule.simulator, **settings}, "data")
    return datamodule(seed=seed, **checked.model_dump(exclude_unset=True))


def data_for_model(model: ZooModel, overrides: Mapping[str, Any]) -> TrialDataModule:
    """The data that the model was trained on, or what the `data.*` overrides make of it."""
    trained = model.provenance.get("config", {}).get("data", {})
    trained = trained | {"path": model.provenance["data"]["name"]}

    def matched(settings: Mapping[str, Any]) -> TrialDataModule:
        data = open_data(model.family, with_overrides({"data": settings}, overrides)["data"])
        if isinstance(data, SignalDataModule):
            data.match_channels(model.provenance["data"])
        return data

    if overrides.get("data.path", trained["path"]) == trained["path"]:
        return matched(trained)
    data = matched({})
    if data.fingerprint == model.provenance["data"]["fingerprint"]:
        # The training data under another name: its test trials must be the same ones.
        return matched(trained)
    if isinstance(model, SkinLocaliser | CuneateNucleus | TextureClassifier):
        trials = (data[trial]["signals"] for trial in range(len(data)))
        with concerning(data.settings.path):
            check_strength(model.encoder, trials, model.removes_offset, may_rest=False)
    return data


def model_and_data(name: str, overrides: Mapping[str, Any]) -> tuple[ZooModel, TrialDataModule]:
    model = load_model(name)
    return model, data_for_model(model, overrides)
