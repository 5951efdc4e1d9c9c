"""Readers, simulators and a LightningDataModule for each family of models."""

from datamodules.base import DataSettings, TrialDataModule
from datamodules.motor_units import ForceDataModule
from datamodules.skin import SkinDataModule

FAMILIES: dict[str, type[TrialDataModule]] = {"skin": SkinDataModule, "force": ForceDataModule}

__all__ = ["FAMILIES", "DataSettings", "ForceDataModule", "SkinDataModule", "TrialDataModule"]
