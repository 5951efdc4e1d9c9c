"""Spiking layers for any PyTorch model. Tensors are [batch, time, feature]."""

from zoo.nn.layers import LI, LIF, AdExp, AdLIF, Count, Delay, Izhikevich
from zoo.nn.sequential import Sequential

__all__ = ["LI", "LIF", "AdExp", "AdLIF", "Count", "Delay", "Izhikevich", "Sequential"]
