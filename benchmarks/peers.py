"""The layer of workloads.py in snnTorch, Norse and SpikingJelly, in three settings each.

- eager: one matrix product for all steps, then the library's own loop over time.
- compiled step: the same, with the neuron under `torch.compile`.
- compiled blocks: the product and some 25 steps of the neuron are unrolled into one compiled
  graph. Unrolling a whole trial would take many minutes to hours to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.workloads import TAU_STEPS, Contender, Workload

# (currents [step, batch, neuron], V) -> (spikes [step, batch, neuron], V)
Layer = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
Wrapper = Callable[[Callable], Callable]


class Peer(NamedTuple):
    layer: Layer
    gradient_scale: float  # turns its surrogate gradient into the workload's


def _over_time(step: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]) -> Layer:
    def layer(currents: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        spikes = []
        for current in currents.unbind():  # indexing would make the backward pass quadratic
            fired, v = step(current, v)
            spikes.append(fired)
        return torch.stack(spikes), v

    return layer


def snntorch(wrap: Wrapper | None) -> Peer:
    import snntorch.surrogate

    leaky = snntorch.Leaky(
        1 - 1 / TAU_STEPS, spike_grad=snntorch.surrogate.fast_sigmoid(1), reset_mechanism="zero"
    )
    return Peer(_over_time(wrap(leaky) if wrap else leaky), 0.5)


def norse(wrap: Wrapper | None) -> Peer:
    from norse.torch.functional import lif_box

    parameters = lif_box.LIFBoxParameters(
        tau_mem_inv=torch.tensor(1 / TAU_STEPS), reset_method=lambda z, v, *_: (1 - z.detach()) * v
    )

    def step(current: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        state = lif_box.LIFBoxFeedForwardState(v)
        fired, state = lif_box.lif_box_feed_forward_step(current, state, parameters, dt=1.0)
        return fired, state.v

    return Peer(_over_time(wrap(step) if wrap else step), 0.5)


def spikingjelly(wrap: Wrapper | None) -> Peer:
    from spikingjelly.activation_based import functional, surrogate

    constants = (TAU_STEPS, False, 1.0, 0.0, surrogate.SuperSpike(1.0), True)
    if wrap:
        return Peer(_over_time(wrap(lambda x, v: functional.lif_step(x, v, *constants))), 0.5)
    return Peer(lambda currents, v: functional.lif_multi_step(currents, v, *constants)[:2], 0.5)


PEERS = {"snnTorch": snntorch, "Norse": norse, "SpikingJelly": spikingjelly}
SETTINGS = ("eager", "compiled step", "compiled blocks")


def peer(library: str, work: Workload, setting: str) -> Contender:
    layer, gradient_scale = PEERS[library](torch.compile if setting == "compiled step" else None)
    # Outside the clock, the input becomes what suits the peers: float, and time first.
    inputs = work.spikes.transpose(0, 1).to(work.weights.dtype).contiguous()
    gain = TAU_STEPS if library == "Norse" else 1.0  # it divides its input by the time constant
    trained = work.weights.T.contiguous().requires_grad_(), work.bias.clone().requires_grad_()

    def block(x: Tensor, v: Tensor, weights: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        return layer(torch.nn.functional.linear(x, weights, bias), v)

    def counted(*arguments: Tensor) -> tuple[Tensor, Tensor]:
        spikes, v = block(*arguments)
        return spikes.sum(0), v

    block_steps = len(inputs)
    if setting == "compiled blocks":
        block_steps = min(
            (n for n in range(16, 65) if len(inputs) % n == 0), key=lambda n: abs(n - 25)
        )
        counted = torch.compile(counted, dynamic=False)

    def run(through: Callable[..., tuple[Tensor, Tensor]]) -> list[Tensor]:
        # V asks for a gradient from the start, so that one compiled graph serves every step.
        v, outputs = torch.zeros_like(work.loss_weights).requires_grad_(), []
        scaled = [gain * each for each in trained]
        for x in inputs.split(block_steps):
            output, v = through(x, v, *scaled)
            outputs.append(output)
        return outputs

    def train() -> tuple[Tensor, ...]:
        counts = torch.stack(run(counted)).sum(0)
        return torch.autograd.grad((counts * work.loss_weights).sum() * gradient_scale, trained)

    return Contender(train, lambda: torch.cat(run(block)).transpose(0, 1))
