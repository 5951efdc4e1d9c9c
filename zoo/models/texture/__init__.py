"""Texture from a sliding fingertip: the afferent of Oddo et al. 2016, and a classifier."""

from zoo.models.texture.afferent import TextureAfferent
from zoo.models.texture.classifier import TextureClassifier

__all__ = ["TextureAfferent", "TextureClassifier"]
