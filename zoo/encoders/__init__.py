"""Signal -> current."""

from typing import Annotated

from pydantic import Field

from _somatozoo.settings import default_tag
from zoo.encoders.base import Encoder
from zoo.encoders.hold import SampleHold
from zoo.encoders.linear import LinearEncoder, LinearEncoding
from zoo.encoders.log import LogEncoder, LogEncoding

AnyEncoding = Annotated[
    LogEncoding | LinearEncoding, Field(discriminator="kind"), default_tag("kind", "log")
]

__all__ = [
    "AnyEncoding",
    "Encoder",
    "LinearEncoder",
    "LinearEncoding",
    "LogEncoder",
    "LogEncoding",
    "SampleHold",
]
