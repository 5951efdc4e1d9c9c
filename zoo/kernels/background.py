"""The compiled twin of `zoo.network.noise`, which explains the generator."""

from zoo.kernels.lanes import WORD, Array, Value, Variable
from zoo.kernels.target import LANES

MOST_NOISE_SPIKES = 12  # in one step
MULTIPLIERS = (0x21F0AAAD, 0x735A2D97)
NEURON_STRIDE = 0x9E3779B1
SIGNED = -(2**31)  # added to hashes and levels: AVX2 compares only signed integers


def _mix(x: Value) -> Value:
    x = (x ^ (x >> 16)) * MULTIPLIERS[0]
    x = (x ^ (x >> 15)) * MULTIPLIERS[1]
    return x ^ (x >> 15)


def step_seed(key: Value, step: Value) -> Value:
    """Return the part of the hash that all neurons share."""
    return _mix(key.to(WORD) ^ _mix(step.to(WORD)))


class Background:
    """The Poisson input of the tile that begins at the network's neuron `first`."""

    def __init__(self, first: Value, levels: Array, usual: int) -> None:
        """Only the `usual` lowest levels are compared, unless a lane exceeds the last of them."""
        self._places = (first.code.lane_numbers() + first) * NEURON_STRIDE
        self._levels, self._usual = levels, [levels[k].item().spread() for k in range(usual)]

    def counts(self, seed: Value) -> Value:
        code, uniform = seed.code, _mix(self._places + seed) + SIGNED
        count = Variable(code.constant(0, WORD, LANES))
        for level in self._usual[:-1]:
            count.value += uniform > level
        with code.when((uniform > self._usual[-1]).any()):
            for k in code.range(len(self._usual) - 1, MOST_NOISE_SPIKES):
                count.value += uniform > self._levels[k].item()
        return count.value
