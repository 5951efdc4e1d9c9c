"""The current-based neuron of NIR and snnTorch."""

import math
from typing import NamedTuple

import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor

from zoo.neurons.base import NEURONS, Neuron
from zoo.neurons.surrogate import spike


class CubaState(NamedTuple):
    v_mv: Tensor
    i_pa: Tensor


@NEURONS.add("cuba")
class Cuba(Neuron):
    """A LIF neuron with one synapse for all its input, which reaches V within the same step.

        C dV/dt = −g_L (V − E_L) + I_syn        τ_syn dI_syn/dt = −I_syn + I

    One step, in the order of snnTorch's `Synaptic`; with τ_syn = dt it is `Leaky`:

    1. I_syn += dt/τ_syn · (I − I_syn), and arriving spikes add their signed weights (pA)
    2. V += dt/C · (−g_L (V − E_L) + I_syn)
    3. if V > V_th: spike, and V = 0

    Gradients pass through the threshold as a fast sigmoid, and not through the reset.
    """

    model: str = "cuba"
    capacitance_pf: PositiveFloat = 40.0
    leak_ns: NonNegativeFloat = 2.0
    rest_mv: float = 0.0  # like the threshold, counted from the reset value
    threshold_mv: PositiveFloat = 20.0
    tau_syn_ms: PositiveFloat = 8.0
    surrogate_width_mv: PositiveFloat = 1.0

    def check_step(self, dt_ms: float) -> None:
        tau_mem_ms = self.capacitance_pf / self.leak_ns if self.leak_ns else math.inf
        shortest_ms = min(tau_mem_ms, self.tau_syn_ms)
        if dt_ms > shortest_ms * (1 + 1e-6):  # files hold float32
            raise ValueError(f"dt_ms {dt_ms:g} exceeds its time constant of {shortest_ms:g} ms")

    def resting_state(self) -> tuple[float, ...]:
        return self.rest_mv, 0.0

    def mean_current_pa(self, excitation_per_ms: float) -> float:
        return excitation_per_ms * self.tau_syn_ms

    def step(
        self,
        state: CubaState,
        current_pa: Tensor,
        excitation: Tensor,
        inhibition: Tensor,
        dt_ms: float,
    ) -> tuple[Tensor, CubaState]:
        v_mv, i_pa = state
        share = dt_ms / self.tau_syn_ms

        i_pa = (1 - share) * i_pa + share * current_pa + (excitation - inhibition)
        v_mv = v_mv + dt_ms / self.capacitance_pf * (self.leak_ns * (self.rest_mv - v_mv) + i_pa)

        spikes = spike(v_mv - self.threshold_mv, self.surrogate_width_mv)
        return spikes, CubaState(torch.where(spikes > 0, 0, v_mv), i_pa)
