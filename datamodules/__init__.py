"""Readers, simulators and a LightningDataModule for each family of models."""

from datamodules.base import DataSettings, TrialDataModule
from datamodules.motor_units import ForceDataModule
from datamodules.skin import SkinDataModule
from datamodules.texture import TextureDataModule

FAMILIES: dict[str, type[TrialDataModule]] = {
    "skin": SkinDataModule,
    "force": ForceDataModule,
    "texture": TextureDataModule,
}

__all__ = [
    "FAMILIES",
    "DataSettings",
    "ForceDataModule",
    "SkinDataModule",
    "TextureDataModule",
    "TrialDataModule",
]
