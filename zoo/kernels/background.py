"""The compiled twin of `zoo.network.noise`, which explains the generator."""

from collections.abc import Iterator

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


def draw_background(
    excitation: Array,
    seeds: Array,
    rows: Iterator[Value],
    first: Value,
    levels: Array,
    usual: int,
    weight_pa: Value,
) -> None:
    """Fill these rows with the Poisson input of the tile that begins at the neuron `first`.

    Only the `usual` lowest levels are compared, unless a lane exceeds the last of them.
    """
    code = first.code
    places = (code.lane_numbers() + first) * NEURON_STRIDE
    *lowest, rare = (levels[k].item().spread() for k in range(usual))
    for row in rows:
        uniform = _mix(places + seeds[row].item()) ^ SIGNED
        negated = Variable(code.constant(0, WORD, LANES))  # a comparison gives −1 as it is
        for level in lowest:
            negated.value -= uniform > level
        with code.when((uniform.largest_of_quarters() > rare.largest_of_quarters()).any()):
            for k in code.range(usual - 1, MOST_NOISE_SPIKES):
                negated.value -= uniform > levels[k].item()
        excitation[row].store(negated.value.to(code.real) * -weight_pa)
