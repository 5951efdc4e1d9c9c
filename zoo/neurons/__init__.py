"""Neuron models: parameters, state, and one pure PyTorch step each."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from zoo.neurons.base import Neuron
from zoo.neurons.lif import LIF, LIFState
from zoo.neurons.source import SpikeSource


def _lif_unless_named(values: Any) -> Any:
    return {"model": "lif", **values} if isinstance(values, dict) else values


AnyNeuron = Annotated[
    LIF | SpikeSource, Field(discriminator="model"), BeforeValidator(_lif_unless_named)
]

__all__ = ["LIF", "AnyNeuron", "LIFState", "Neuron", "SpikeSource"]
