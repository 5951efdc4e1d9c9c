"""A LightningModule for each family."""

from zoo.models.base import ZooModel
from zoo.models.skin import SkinLocaliser

# A checkpoint names a family from this list, never a class to import.
FAMILIES: dict[str, type[ZooModel]] = {"skin": SkinLocaliser}

__all__ = ["FAMILIES", "SkinLocaliser", "ZooModel"]
