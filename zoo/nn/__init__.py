"""Spiking layers for any PyTorch model. Tensors are [batch, time, feature].

A constant is one number, or one for each neuron. The parameter of a learned one is a shift of order
1, on a log scale for times, so usual learning rates suit it. No gradient passes through a reset. A
delay is always a whole number of steps, and its gradient is a central difference.

`surrogate` is `fast_sigmoid`, `arctan`, `triangle` or `box`, of `surrogate_width` 1.
`reset="subtract"` takes the threshold off at once. snnTorch's own two ways are `subtract_late` and
`subtract_guarded`.
"""

from zoo.nn.layers import LI, LIF, AdExp, AdLIF, Count, Delay, Izhikevich
from zoo.nn.sequential import Sequential

__all__ = ["LI", "LIF", "AdExp", "AdLIF", "Count", "Delay", "Izhikevich", "Sequential"]
