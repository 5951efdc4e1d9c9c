"""The leaky integrate-and-fire neuron of Ortone et al. 2026."""

import math
from typing import NamedTuple, Self

import torch
from pydantic import NonNegativeFloat, PositiveFloat, model_validator
from torch import Tensor

from zoo.neurons.base import NEURONS, Neuron
from zoo.neurons.surrogate import spike


class LIFState(NamedTuple):
    v_mv: Tensor
    i_ex_pa: Tensor
    i_in_pa: Tensor
    held_steps: Tensor  # for how many more steps V stays at its reset value


@NEURONS.add("lif")
class LIF(Neuron):
    """Current-based LIF with exponential synapses. The defaults are the paper's.

        C dV/dt = −g_L (V − E_L) + I_ex − I_in + I
        τ_ex dI_ex/dt = −I_ex        τ_in dI_in/dt = −I_in

    One forward-Euler step, in the order of the authors' simulator:

    1. V += dt/C · (−g_L (V − E_L) + I_ex − I_in + I)
    2. I_ex −= dt/τ_ex · I_ex, and likewise I_in
    3. arriving spikes add their weights (pA) to I_ex and I_in
    4. less than t_ref after a spike, V = V_reset
    5. if V > V_th: spike, and V = V_reset

    Gradients pass through the threshold as a fast sigmoid, and not through the reset.
    """

    model: str = "lif"
    capacitance_pf: PositiveFloat = 40.0
    leak_ns: NonNegativeFloat = 2.0
    rest_mv: float = -70.0
    reset_mv: float = -70.0
    threshold_mv: float = -50.0
    refractory_ms: NonNegativeFloat = 2.0
    tau_ex_ms: PositiveFloat = 8.0
    tau_in_ms: PositiveFloat = 4.0
    surrogate_width_mv: PositiveFloat = 1.0

    @model_validator(mode="after")
    def _resets_below_threshold(self) -> Self:
        if self.reset_mv >= self.threshold_mv:
            raise ValueError("reset_mv must lie below threshold_mv")
        return self

    def check_step(self, dt_ms: float) -> None:
        tau_mem_ms = self.capacitance_pf / self.leak_ns if self.leak_ns else math.inf
        shortest_ms = min(tau_mem_ms, self.tau_ex_ms, self.tau_in_ms)
        if dt_ms > shortest_ms:
            raise ValueError(f"dt_ms {dt_ms:g} exceeds its time constant of {shortest_ms:g} ms")

    def resting_state(self) -> tuple[float, ...]:
        return self.rest_mv, 0.0, 0.0, 0.0

    def mean_current_pa(self, excitation_per_ms: float) -> float:
        return excitation_per_ms * self.tau_ex_ms

    def held_steps(self, dt_ms: float) -> int:
        """The steps after a spike that fall strictly inside the refractory period."""
        return max(math.ceil(self.refractory_ms / dt_ms - 1e-9) - 1, 0)

    def max_rate_hz(self, dt_ms: float) -> float:
        return 1000 / dt_ms / (1 + self.held_steps(dt_ms))

    def step(
        self,
        state: LIFState,
        current_pa: Tensor,
        excitation: Tensor,
        inhibition: Tensor,
        dt_ms: float,
    ) -> tuple[Tensor, LIFState]:
        v_mv, i_ex_pa, i_in_pa, held_steps = state

        total_pa = self.leak_ns * (self.rest_mv - v_mv) + i_ex_pa - i_in_pa + current_pa
        v_mv = v_mv + dt_ms / self.capacitance_pf * total_pa
        i_ex_pa = (1 - dt_ms / self.tau_ex_ms) * i_ex_pa + excitation
        i_in_pa = (1 - dt_ms / self.tau_in_ms) * i_in_pa + inhibition

        if hold := self.held_steps(dt_ms):
            v_mv = torch.where(held_steps > 0, self.reset_mv, v_mv)
        spikes = spike(v_mv - self.threshold_mv, self.surrogate_width_mv)
        fired = spikes > 0
        v_mv = torch.where(fired, self.reset_mv, v_mv)
        if hold == 1:  # the paper's, for which this is less work
            held_steps = fired.to(v_mv.dtype)
        elif hold:
            held_steps = torch.where(fired, hold, (held_steps - 1).clamp(min=0))
        return spikes, LIFState(v_mv, i_ex_pa, i_in_pa, held_steps.detach())
