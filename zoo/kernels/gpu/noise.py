"""The GPU's twin of `zoo.network.noise`, which explains the generator."""

import triton
import triton.language as tl
from torch import Tensor

from zoo.kernels.background import MULTIPLIERS, NEURON_STRIDE
from zoo.kernels.gpu.lanes import kernel, launch, own_lanes

FIRST, SECOND = map(tl.constexpr, MULTIPLIERS)
STRIDE = tl.constexpr(NEURON_STRIDE)


@triton.jit
def mix(x: tl.tensor) -> tl.tensor:
    x = x.to(tl.uint32)
    x = (x ^ (x >> 16)) * FIRST
    x = (x ^ (x >> 15)) * SECOND
    return x ^ (x >> 15)


@kernel
def draw(
    steps: tl.tensor,
    lanes: tl.tensor,
    counts: tl.tensor,
    keys: tl.tensor,
    first_step: tl.tensor,
    first_neuron: tl.tensor,
    neurons: tl.tensor,
    levels: tl.constexpr,
) -> None:
    lane, real = own_lanes(lanes)
    key = tl.load(keys + lane // neurons, real).to(tl.uint32)
    place = (first_neuron + lane % neurons).to(tl.uint32) * STRIDE
    now = lane
    for step in range(steps):
        uniform = mix(mix(key ^ mix(first_step + step)) + place)
        count = tl.full(lane.shape, 0, tl.int32)
        for k in tl.static_range(len(levels)):
            count += (uniform > levels[k]).to(tl.int32)
        tl.store(counts + now, count, real)
        now += lanes


def background_counts(
    like: Tensor, keys: Tensor, first_step: int, first_neuron: int, levels: tuple[int, ...]
) -> Tensor:
    """Noise spikes in the shape of `like`, which is [step, trial, neuron]."""
    counts = like.new_empty(like.shape)
    launch(draw, like, counts, keys.contiguous(), first_step, first_neuron, like.shape[2], levels)
    return counts
