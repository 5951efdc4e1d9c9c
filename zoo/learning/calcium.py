"""Calcium-dependent excitatory and homeostatic inhibitory plasticity (da Costa et al. 2025).

The rules are those of the authors' code. Each neuron learns alone, between presentations.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, NamedTuple

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor, nn

from _somatozoo.settings import Settings
from zoo.kernels import cuneate
from zoo.kernels.compiler import compiled
from zoo.kernels.plan import tiles_for
from zoo.kernels.target import LANES
from zoo.kernels.threads import in_parallel
from zoo.network.buffers import REALS
from zoo.neurons import Cuneate

DT_MS = 1.0  # the rules are sums over samples of this length

_LOCAL_MS, _LOCAL_RISE_MS, _LOCAL_DECAY_MS, _LOCAL_SCALE_MS = 150, 4.0, 12.5, 21.3
_LOCAL_OFFSET = 0.75 * 0.9968  # of one spike's peak, which falls between two samples
_THRESHOLD_MEMORY, _RATE_MEMORY = 3, 5  # presentations
_FIRST_THRESHOLD = 1.23  # times the mean calcium, until the memory is full
_MOLAR_PER_NM = 1e-9
# Neurons that one thread takes at a time. Fixed, so that the thread count changes no result.
_BLOCK = 128


class Plasticity(Settings):
    """The defaults are the authors'."""

    left_out_at_default = ("grows_synapses",)

    presentation_ms: Annotated[int, Field(ge=10, le=60_000)] = 1000
    rate: NonNegativeFloat = 1.0  # multiplies the excitatory gain K
    grows_synapses: bool = True  # False: a weight of 0, as outside the field, stays 0
    calcium_floor_nm: NonNegativeFloat = 103.7
    # The threshold between depression and potentiation rises with a neuron's summed weight.
    equilibrium_weight: PositiveFloat = 10.0
    slope_below: NonNegativeFloat = 0.04
    slope_above: NonNegativeFloat = 0.12
    initial_inhibition: NonNegativeFloat = 0.125
    set_point_hz: NonNegativeFloat = 20.0
    inhibition_fall_per_hz: NonNegativeFloat = 4.997e-4
    inhibition_rise_per_hz: NonNegativeFloat = 5.554e-5


class Response(NamedTuple):
    calcium_nm: Tensor  # [step, neuron]
    counts: Tensor  # [neuron]


def local_calcium(spikes: Tensor) -> Tensor:
    """Each synapse's own calcium (eq. 14), from [step, afferent] spikes."""
    t_ms = torch.arange(1, _LOCAL_MS + 1).to(spikes)
    pulse = (-t_ms / _LOCAL_DECAY_MS).exp() - (-t_ms / _LOCAL_RISE_MS).exp()
    pulse *= _LOCAL_SCALE_MS / (_LOCAL_DECAY_MS - _LOCAL_RISE_MS)
    step, afferent = spikes.nonzero().T
    later = step[:, None] + torch.arange(_LOCAL_MS, device=spikes.device)
    total = spikes.new_zeros(len(spikes) + _LOCAL_MS, spikes.shape[1])
    places = (later * spikes.shape[1] + afferent[:, None]).ravel()
    total.view(-1).index_add_(0, places, (spikes[step, afferent, None] * pulse).ravel())
    return (total[: len(spikes)] - _LOCAL_OFFSET).clamp(min=0)


def gain(weights: Tensor) -> Tensor:
    """K: weak synapses change faster. A closed form of the authors' look-up table."""
    return (110 - 18 * torch.logit(weights, 1e-6)).clamp(20, 200)


@contextmanager
def torch_threads(count: int) -> Iterator[int]:
    """Set PyTorch's thread count for a while. Yields the former one."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield before
    finally:
        torch.set_num_threads(before)


def respond(
    neuron: Cuneate,
    weights_ns: Tensor,
    current_pa: Tensor,
    spikes: Tensor,
    fused: bool,
    threads: int = 1,
) -> Response:
    """Play [step, afferent] spikes to neurons that start from rest."""
    rest = weights_ns.new_tensor(neuron.resting_state())[:, None].expand(-1, len(current_pa))
    if not fused:
        state, calcium_nm, counts = tuple(rest), [], torch.zeros_like(current_pa)
        for arriving_ns in spikes @ weights_ns:
            fired, state = neuron.step(state, current_pa, arriving_ns, 0 * counts, DT_MS)  # type: ignore[arg-type]
            calcium_nm.append(state.calcium_nm)
            counts += fired
        return Response(torch.stack(calcium_nm), counts)

    neurons, like = len(current_pa), weights_ns
    padding = (0, -neurons % LANES)
    arrays = {
        "spikes": spikes.to(like).contiguous(),
        "numbers": like.new_tensor(cuneate.numbers(neuron, DT_MS)),
        "rest": like.new_tensor(neuron.resting_state()),
        "current": nn.functional.pad(current_pa.to(like), padding).contiguous(),
        "weights": nn.functional.pad(weights_ns, padding).contiguous(),
        "calcium": like.new_empty(len(spikes), width := neurons + padding[1]),
        "counts": like.new_empty(width),
    }
    arguments = {name: each.data_ptr() for name, each in arrays.items()}
    arguments |= {"steps": len(spikes), "afferents": spikes.shape[1], "neurons": width}
    kernel = compiled(cuneate.presentation_kernel, (REALS[like.dtype], neuron.substeps(DT_MS)))

    def run(block: int) -> None:
        kernel(arguments | {"first": block * _BLOCK, "stop": min((block + 1) * _BLOCK, width)})

    in_parallel(run, tiles_for(width, _BLOCK), threads)
    return Response(arrays["calcium"][:, :neurons].contiguous(), arrays["counts"][:neurons])


class Synapses(nn.Module):
    """The plastic weights, and what the rules remember of the last presentations."""

    excitatory: Tensor  # [afferent, neuron], from 0 to 1
    inhibitory: Tensor  # [neuron]: one weight, on every afferent
    presentations: Tensor
    # [presentation, neuron], the newest last.
    recent_sums: Tensor
    recent_levels_nm: Tensor
    recent_rates_hz: Tensor

    def __init__(self, rules: Plasticity, afferents: int, neurons: int) -> None:
        super().__init__()
        self.rules = rules
        self.register_buffer("excitatory", torch.zeros(afferents, neurons))
        self.register_buffer("inhibitory", torch.full((neurons,), rules.initial_inhibition))
        self.register_buffer("presentations", torch.tensor(0))
        self.register_buffer("recent_sums", torch.zeros(_THRESHOLD_MEMORY, neurons))
        self.register_buffer("recent_levels_nm", torch.zeros(_THRESHOLD_MEMORY, neurons))
        self.register_buffer("recent_rates_hz", torch.zeros(_RATE_MEMORY, neurons))

    @property
    def net(self) -> Tensor:
        return self.excitatory - self.inhibitory

    def learn(self, spikes: Tensor, response: Response) -> None:
        """Update both kinds of weight after a presentation of [step, afferent] spikes."""
        self.presentations += 1
        sums = self.excitatory.sum(0)
        rate_hz = response.counts * (1000 / (len(spikes) * DT_MS))
        # Where inhibition outweighs excitation, spikes are rebounds and call for no more of it.
        outweighed = len(self.excitatory) * self.inhibitory > sums
        self._learn_excitation(spikes, response.calcium_nm, sums)
        self._learn_inhibition(torch.where(outweighed, 0, rate_hz))

    def _learn_excitation(self, spikes: Tensor, calcium_nm: Tensor, sums: Tensor) -> None:
        rules = self.rules
        total_nm = calcium_nm.clamp(min=rules.calcium_floor_nm)
        if self.presentations <= _THRESHOLD_MEMORY:
            threshold_nm = level_nm = _FIRST_THRESHOLD * total_nm.mean(0)
        else:
            excess = self.recent_sums.mean(0) - rules.equilibrium_weight
            slope = torch.where(excess < 0, rules.slope_below, rules.slope_above)
            level_nm = (1 + slope * excess) * total_nm.mean(0)
            threshold_nm = self.recent_levels_nm.mean(0)
        _remember(self.recent_sums, sums)
        _remember(self.recent_levels_nm, level_nm)
        if self.presentations > 1:
            active = spikes.any(0)  # the others have no local calcium
            weights = self.excitatory[active]
            overlap_nm = local_calcium(spikes[:, active]).T @ total_nm.sub_(threshold_nm)
            change = rules.rate * gain(weights) * overlap_nm * _MOLAR_PER_NM  # eq. 15
            change = change if rules.grows_synapses else change * (weights > 0)
            self.excitatory[active] = (weights + change).clamp(0, 1)

    def _learn_inhibition(self, rate_hz: Tensor) -> None:
        rules = self.rules
        _remember(self.recent_rates_hz, rate_hz)
        if self.presentations >= _RATE_MEMORY:
            excess_hz = self.recent_rates_hz.mean(0) - rules.set_point_hz
            slopes = rules.inhibition_rise_per_hz, rules.inhibition_fall_per_hz
            self.inhibitory.add_(torch.where(excess_hz > 0, *slopes) * excess_hz).clamp_(min=0)


def _remember(recent: Tensor, newest: Tensor) -> None:
    recent.copy_(torch.cat([recent[1:], newest[None]]))
