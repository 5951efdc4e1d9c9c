"""Spikes -> position, class, force."""

from zoo.readouts.contacts import Contact, ContactDecoder, Decoding
from zoo.readouts.somatotopic import MapSettings, SomatotopicMap

__all__ = ["Contact", "ContactDecoder", "Decoding", "MapSettings", "SomatotopicMap"]
