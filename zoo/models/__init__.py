"""A LightningModule for each family."""

from zoo.models.base import ZooModel
from zoo.models.cuneate import CuneateNucleus
from zoo.models.force import ForceDecoder
from zoo.models.skin import SkinLocaliser
from zoo.models.texture import TextureAfferent, TextureClassifier

# A checkpoint names a family from this list, never a class to import.
FAMILIES: dict[str, type[ZooModel]] = {
    "skin": SkinLocaliser,
    "force": ForceDecoder,
    "texture": TextureClassifier,
    "cuneate": CuneateNucleus,
}

__all__ = [
    "FAMILIES",
    "CuneateNucleus",
    "ForceDecoder",
    "SkinLocaliser",
    "TextureAfferent",
    "TextureClassifier",
    "ZooModel",
]
