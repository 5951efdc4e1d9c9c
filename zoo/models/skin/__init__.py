"""Touch localisation on an electronic skin (Ortone et al. 2026)."""

from zoo.models.skin.localiser import SkinLocaliser
from zoo.models.skin.stream import SkinStream

__all__ = ["SkinLocaliser", "SkinStream"]
