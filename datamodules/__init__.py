"""Readers, simulators and a LightningDataModule for each family of models."""

from datamodules.base import DataSettings, TrialDataModule
from datamodules.skin import SkinDataModule
from datamodules.texture import TextureDataModule

FAMILIES: dict[str, type[TrialDataModule]] = {"skin": SkinDataModule, "texture": TextureDataModule}

__all__ = ["FAMILIES", "DataSettings", "SkinDataModule", "TextureDataModule", "TrialDataModule"]
