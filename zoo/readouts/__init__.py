"""Spikes -> estimates -> records."""

from zoo.readouts.base import READOUTS, Readout, ReadoutLayout, ReadoutSettings
from zoo.readouts.contacts import ContactDecoder, Decoding
from zoo.readouts.outputs import Classes, Contact, Targets
from zoo.readouts.rates import MeanRates, Traces
from zoo.readouts.somatotopic import MapSettings, SomatotopicMap
from zoo.readouts.votes import Votes

__all__ = [
    "READOUTS",
    "Classes",
    "Contact",
    "ContactDecoder",
    "Decoding",
    "MapSettings",
    "MeanRates",
    "Readout",
    "ReadoutLayout",
    "ReadoutSettings",
    "SomatotopicMap",
    "Targets",
    "Traces",
    "Votes",
]
