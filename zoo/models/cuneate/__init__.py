"""A map of the skin, learned without labels (da Costa et al. 2025)."""

from zoo.models.cuneate.nucleus import CuneateNucleus
from zoo.models.cuneate.stream import CuneateStream

__all__ = ["CuneateNucleus", "CuneateStream"]
