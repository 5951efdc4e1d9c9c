"""One model for every kind of data: encoder, network and readout. Nothing here knows Lightning."""

from _somatozoo.lazy import lazy_attributes
from zoo.models.inputs import InputSpec
from zoo.models.model import SpikingModel, TrialResult
from zoo.models.pipeline import ModelState
from zoo.models.stream import Stream

__all__ = ["InputSpec", "ModelState", "SpikingModel", "Stream", "TrialResult"]

# The released classes were first defined here.
_RELEASED = ("FAMILIES", "ZooModel", "SkinLocaliser", "CuneateNucleus", "ForceDecoder")
_RELEASED += ("TextureAfferent", "TextureClassifier")  # type: ignore[assignment]
__getattr__ = lazy_attributes(__name__, dict.fromkeys(_RELEASED, "zoo.families"))
