"""Neuron models: parameters, state, and one pure PyTorch step each."""

from typing import Annotated

from pydantic import Field

from _somatozoo.settings import default_tag
from zoo.neurons.base import Neuron
from zoo.neurons.izhikevich import Izhikevich, IzhikevichState
from zoo.neurons.lif import LIF, LIFState
from zoo.neurons.source import SpikeSource

AnyNeuron = Annotated[
    LIF | Izhikevich | SpikeSource, Field(discriminator="model"), default_tag("model", "lif")
]

__all__ = ["LIF", "AnyNeuron", "Izhikevich", "IzhikevichState", "LIFState", "Neuron", "SpikeSource"]
