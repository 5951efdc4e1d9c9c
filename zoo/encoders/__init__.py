"""Signals -> currents."""

from zoo.encoders.adapting import AdaptingEncoder, AdaptingEncoding
from zoo.encoders.base import ENCODERS, Encoder, EncoderSettings
from zoo.encoders.hold import SampleHold
from zoo.encoders.linear import LinearEncoder, LinearEncoding
from zoo.encoders.log import LogEncoder, LogEncoding
from zoo.encoders.rectified import RectifiedEncoder, RectifiedEncoding
from zoo.encoders.type_two import TypeTwoEncoder, TypeTwoEncoding

__all__ = [
    "ENCODERS",
    "AdaptingEncoder",
    "AdaptingEncoding",
    "Encoder",
    "EncoderSettings",
    "LinearEncoder",
    "LinearEncoding",
    "LogEncoder",
    "LogEncoding",
    "RectifiedEncoder",
    "RectifiedEncoding",
    "SampleHold",
    "TypeTwoEncoder",
    "TypeTwoEncoding",
]
