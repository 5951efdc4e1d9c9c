"""Functions of lanes that the neurons' steps share."""

import math

import numpy as np

from zoo.kernels.interface import CONTRACT, inlined, part
from zoo.kernels.lanes import Lanes, filled, power_of_two, where

_LN2_HIGH = 0.693359375  # so few digits that its multiples are exact
_LN2_LOW = math.log(2) - _LN2_HIGH
_SERIES = np.array([1 / math.factorial(power) for power in range(14)])


@inlined
def clamped(x: Lanes, low: float, high: float) -> Lanes:
    x = where(x < low, low, x)
    return where(x > high, high, x)


@inlined
def surrogate(above_threshold_mv: Lanes, width_mv: float) -> Lanes:
    """The gradient of `zoo.neurons.surrogate.spike`."""
    distance = width_mv + abs(above_threshold_mv)
    return 0.5 * width_mv / (distance * distance)


@part(forceinline=True, fastmath=CONTRACT)
def exp(x: Lanes, like: np.ndarray) -> Lanes:
    """eˣ = 2ⁿ·eʳ for |x| < 80, to the precision of the array `like`. The library's is scalar."""
    single = like.itemsize == 4
    rounder = 1.5 * 2.0**23 if single else 1.5 * 2.0**52  # adding it drops a fraction
    n = (x * (1 / math.log(2)) + rounder) - rounder
    r = (x - n * _LN2_HIGH) - n * _LN2_LOW
    degree = 7 if single else 13
    series = filled(x, _SERIES[degree])
    for power in range(degree - 1, -1, -1):
        series = series * r + _SERIES[power]
    return series * power_of_two(n)
