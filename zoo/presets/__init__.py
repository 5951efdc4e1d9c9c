"""A config's `model` section for each family, and the parts that it assembles."""

from _somatozoo.errors import InputError, suggestion
from zoo.presets.base import ModelSettings
from zoo.presets.cuneate import CuneateSettings
from zoo.presets.force import EmgSettings, ForceSettings
from zoo.presets.general import ClassifierSettings, RegressorSettings
from zoo.presets.skin import SkinSettings

# A checkpoint names a family from this list, never a class to import.
PRESETS: dict[str, type[ModelSettings]] = {
    "skin": SkinSettings,
    "force": ForceSettings,
    "emg": EmgSettings,
    "texture": ClassifierSettings,
    "cuneate": CuneateSettings,
    "classifier": ClassifierSettings,
    "regressor": RegressorSettings,
}


def preset(family: str) -> type[ModelSettings]:
    if family not in PRESETS:
        raise InputError(f"there is no family '{family}'. {suggestion(family, PRESETS)}")
    return PRESETS[family]
