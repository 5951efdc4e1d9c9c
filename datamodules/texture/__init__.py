"""Slides of a fingertip over textured surfaces."""

from datamodules.texture.datamodule import TextureDataModule

__all__ = ["TextureDataModule"]
