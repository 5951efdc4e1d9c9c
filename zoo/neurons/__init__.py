"""Neuron models: parameters, state, and one pure PyTorch step each."""

from typing import Annotated

from pydantic import SerializeAsAny

from zoo.neurons.adexp import AdExp, AdExpState
from zoo.neurons.base import NEURONS, Neuron
from zoo.neurons.cuba import Cuba
from zoo.neurons.cuneate import Cuneate, CuneateState
from zoo.neurons.izhikevich import Izhikevich, IzhikevichState
from zoo.neurons.leaky import AdLIF, Leaky, LeakyIntegrator
from zoo.neurons.lif import LIF, LIFState
from zoo.neurons.source import SpikeSource
from zoo.neurons.surrogate import spike
from zoo.neurons.xylo import Rounding, Xylo

AnyNeuron = Annotated[SerializeAsAny[Neuron], NEURONS.choice("lif")]

__all__ = [
    "LIF",
    "NEURONS",
    "AdExp",
    "AdExpState",
    "AdLIF",
    "AnyNeuron",
    "Cuba",
    "Cuneate",
    "CuneateState",
    "Izhikevich",
    "IzhikevichState",
    "LIFState",
    "Leaky",
    "LeakyIntegrator",
    "Neuron",
    "Rounding",
    "SpikeSource",
    "Xylo",
    "spike",
]
