"""The part of a deployment that differs between families: input, error signal and readout."""

from _somatozoo.errors import InputError
from zoo.dynapse.adapters.base import Adapter
from zoo.dynapse.adapters.force import ForceAdapter
from zoo.dynapse.adapters.skin import SkinAdapter
from zoo.dynapse.settings import DeploySettings
from zoo.models import ZooModel

ADAPTERS: dict[str, type[Adapter]] = {"skin": SkinAdapter, "force": ForceAdapter}


def adapter_for(model: ZooModel, settings: DeploySettings) -> Adapter:
    if model.family not in ADAPTERS:
        raise InputError(
            f"{model.family} models cannot go on DYNAP-SE; {' and '.join(ADAPTERS)} models can"
        )
    return ADAPTERS[model.family](model, settings)
