"""Presses on an electronic skin."""

from datamodules.skin.datamodule import SkinDataModule

__all__ = ["SkinDataModule"]
