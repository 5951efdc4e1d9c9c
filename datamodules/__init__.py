"""Readers, simulators and a LightningDataModule for each family of models."""

from datamodules.base import DataSettings, TrialDataModule
from datamodules.skin import SkinDataModule

FAMILIES: dict[str, type[TrialDataModule]] = {"skin": SkinDataModule}

__all__ = ["FAMILIES", "DataSettings", "SkinDataModule", "TrialDataModule"]
