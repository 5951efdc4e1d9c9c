"""Neuron models: parameters, state, and one pure PyTorch step each."""

from typing import Annotated

from pydantic import Field

from _somatozoo.settings import default_tag
from zoo.neurons.adexp import AdExp, AdExpState
from zoo.neurons.base import Neuron
from zoo.neurons.cuneate import Cuneate, CuneateState
from zoo.neurons.izhikevich import Izhikevich, IzhikevichState
from zoo.neurons.lif import LIF, LIFState
from zoo.neurons.source import SpikeSource

AnyNeuron = Annotated[
    LIF | AdExp | Izhikevich | Cuneate | SpikeSource,
    Field(discriminator="model"),
    default_tag("model", "lif"),
]

__all__ = [
    "LIF",
    "AdExp",
    "AdExpState",
    "AnyNeuron",
    "Cuneate",
    "CuneateState",
    "Izhikevich",
    "IzhikevichState",
    "LIFState",
    "Neuron",
    "SpikeSource",
]
