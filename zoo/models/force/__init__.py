"""Finger force from motor-unit spikes (Baracat et al. 2025)."""

from zoo.models.force.decoder import ForceDecoder
from zoo.models.force.stream import ForceStream

__all__ = ["ForceDecoder", "ForceStream"]
