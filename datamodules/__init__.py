"""Readers, simulators and a LightningDataModule for each family of models."""

from datamodules.base import DataSettings, TrialDataModule
from datamodules.cuneate import CuneateDataModule
from datamodules.motor_units import ForceDataModule
from datamodules.skin import SkinDataModule
from datamodules.texture import TextureDataModule

FAMILIES: dict[str, type[TrialDataModule]] = {
    "skin": SkinDataModule,
    "force": ForceDataModule,
    "texture": TextureDataModule,
    "cuneate": CuneateDataModule,
}

__all__ = [
    "FAMILIES",
    "CuneateDataModule",
    "DataSettings",
    "ForceDataModule",
    "SkinDataModule",
    "TextureDataModule",
    "TrialDataModule",
]
