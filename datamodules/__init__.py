"""Readers, simulators, and a LightningDataModule for any data that a model learns from."""

from typing import TYPE_CHECKING

from _somatozoo.lazy import lazy_attributes

if TYPE_CHECKING:
    from datamodules.base import TrialDataModule
    from datamodules.labelled import TextureDataModule
    from datamodules.opening import FAMILIES, from_arrays, from_dataset, load
    from datamodules.presses import CuneateDataModule, SkinDataModule
    from datamodules.settings import DataSettings
    from datamodules.unit_contractions import ForceDataModule

__all__ = [
    "FAMILIES",
    "CuneateDataModule",
    "DataSettings",
    "ForceDataModule",
    "SkinDataModule",
    "TextureDataModule",
    "TrialDataModule",
    "from_arrays",
    "from_dataset",
    "load",
]
# So that a reader can be imported without Lightning.
__getattr__ = lazy_attributes(
    __name__,
    dict.fromkeys(__all__, "datamodules.opening") | {"DataSettings": "datamodules.settings"},
)
