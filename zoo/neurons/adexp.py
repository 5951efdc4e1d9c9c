"""The adaptive exponential integrate-and-fire neuron of Brette and Gerstner 2005."""

import math
from typing import Any, NamedTuple, Self

import torch
from pydantic import NonNegativeFloat, PositiveFloat, model_validator
from torch import Tensor

from zoo.neurons.base import NEURONS, Limits, Neuron
from zoo.neurons.surrogate import Shape, with_surrogate

# No membrane gets near these limits. They keep every value finite, whatever the input.
LARGEST_MV = 500.0
LARGEST_EXPONENT = 30.0


class AdExpState(NamedTuple):
    v_mv: Tensor
    w_pa: Tensor
    i_ex_pa: Tensor
    i_in_pa: Tensor
    held_steps: Tensor  # for how many more steps V stays at its reset value


@NEURONS.add("adexp")
class AdExp(Neuron):
    """AdExp with exponential synapses. The defaults are a regular-spiking cortical cell.

        C dV/dt = −g_L (V − E_L) + g_L Δ_T exp((V − V_T)/Δ_T) − w + I_ex − I_in + I
        τ_w dw/dt = a (V − E_L) − w
        τ_ex dI_ex/dt = −I_ex        τ_in dI_in/dt = −I_in

    One forward-Euler step, with every right-hand side taken from the old state:

    1. U = V + dt/C · (the linear terms), kept within ±500 mV
    2. V = U + dt/C · (the exponential term), its exponent capped at 30
    3. w, I_ex and I_in decay, and arriving spikes add their weights (pA)
    4. less than t_ref after a spike, V = V_reset
    5. if V > V_peak: spike, V = V_reset and w += b

    With Δ_T = 0 there is no exponential term, and V_T is a hard threshold.

    The exponential term's derivative is unbounded, so it counts as part of the spike: gradients
    pass through a fast sigmoid of U − V_T in its place, and not through the reset or b.
    """

    model: str = "adexp"
    capacitance_pf: PositiveFloat = 281.0
    leak_ns: PositiveFloat = 30.0
    rest_mv: float = -70.6
    reset_mv: float = -70.6
    threshold_mv: float = -50.4  # V_T
    slope_mv: NonNegativeFloat = 2.0  # Δ_T
    peak_mv: float = -40.0  # from here the upswing takes a fraction of a millisecond
    adaptation_ns: NonNegativeFloat = 4.0  # a
    adaptation_pa: NonNegativeFloat = 80.5  # b
    tau_adaptation_ms: PositiveFloat = 144.0
    refractory_ms: NonNegativeFloat = 0.0
    tau_ex_ms: PositiveFloat = 8.0
    tau_in_ms: PositiveFloat = 4.0
    surrogate: Shape = "fast_sigmoid"
    surrogate_width_mv: PositiveFloat = 5.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.threshold_mv <= self.peak_mv < LARGEST_MV:
            raise ValueError(f"peak_mv must lie from threshold_mv to {LARGEST_MV:g}")
        if self.reset_mv >= self.spike_mv:
            raise ValueError(f"reset_mv must lie below {self.spike_mv:g}, where a spike is counted")
        return self

    def limits(self, dt_ms: float) -> dict[str, Limits]:
        below_spike = Limits(-LARGEST_MV, self.spike_mv - 1, unit=10)
        return {
            "capacitance_pf": Limits(dt_ms * self.leak_ns),
            "leak_ns": Limits(1e-3 * self.leak_ns, self.capacitance_pf / dt_ms),
            "rest_mv": below_spike,
            "reset_mv": below_spike,
            "threshold_mv": Limits(self.reset_mv + 1, self.peak_mv, unit=10),
            "slope_mv": Limits(0.1, 100),
            "peak_mv": Limits(learns=False),
            "adaptation_ns": Limits(0, unit=self.leak_ns),
            "adaptation_pa": Limits(0, unit=10 * self.leak_ns),
            "refractory_ms": Limits(unit=dt_ms, learns=False),
        } | dict.fromkeys(("tau_adaptation_ms", "tau_ex_ms", "tau_in_ms"), Limits(dt_ms))

    @property
    def spike_mv(self) -> Any:
        if isinstance(self.slope_mv, Tensor):
            return torch.where(self.slope_mv > 0, self.peak_mv, self.threshold_mv).detach()
        return self.peak_mv if self.slope_mv else self.threshold_mv

    def check_step(self, dt_ms: float) -> None:
        tau_mem_ms = self.capacitance_pf / self.leak_ns
        shortest_ms = min(tau_mem_ms, self.tau_adaptation_ms, self.tau_ex_ms, self.tau_in_ms)
        if dt_ms > shortest_ms:
            raise ValueError(f"dt_ms {dt_ms:g} exceeds its time constant of {shortest_ms:g} ms")

    def resting_state(self) -> tuple[float, ...]:
        return self.rest_mv, 0.0, 0.0, 0.0, 0.0

    def mean_current_pa(self, excitation_per_ms: float) -> float:
        return excitation_per_ms * self.tau_ex_ms

    def held_steps(self, dt_ms: float) -> Any:
        """The steps after a spike that fall strictly inside the refractory period."""
        if isinstance(self.refractory_ms, Tensor):
            return ((self.refractory_ms / dt_ms - 1e-4).ceil() - 1).clamp(min=0)
        return max(math.ceil(self.refractory_ms / dt_ms - 1e-9) - 1, 0)

    def max_rate_hz(self, dt_ms: float) -> float:
        return 1000 / dt_ms / (1 + self.held_steps(dt_ms))

    def upswing(self, dt_ms: float) -> tuple[float, float]:
        """(m, k) such that the exponential term adds m·exp(k·(V − V_T)) mV in a step."""
        upswing_mv = dt_ms / self.capacitance_pf * self.leak_ns * self.slope_mv
        if isinstance(self.slope_mv, Tensor):
            return upswing_mv, 1 / self.slope_mv.clamp(min=1e-6)
        return (upswing_mv, 1 / self.slope_mv) if self.slope_mv else (0.0, 0.0)

    def step(
        self,
        state: AdExpState,
        current_pa: Tensor,
        excitation: Tensor,
        inhibition: Tensor,
        dt_ms: float,
    ) -> tuple[Tensor, AdExpState]:
        v_mv, w_pa, i_ex_pa, i_in_pa, held_steps = state

        total_pa = self.leak_ns * (self.rest_mv - v_mv) - w_pa + i_ex_pa - i_in_pa + current_pa
        u_mv = (v_mv + dt_ms / self.capacitance_pf * total_pa).clamp(-LARGEST_MV, LARGEST_MV)
        upswing_mv, per_mv = self.upswing(dt_ms)
        exponent = per_mv * (v_mv.detach() - self.threshold_mv)
        upswing = upswing_mv * exponent.clamp(-LARGEST_EXPONENT, LARGEST_EXPONENT).exp()
        drift_pa = self.adaptation_ns * (v_mv - self.rest_mv) - w_pa
        w_pa = w_pa + dt_ms / self.tau_adaptation_ms * drift_pa
        i_ex_pa = (1 - dt_ms / self.tau_ex_ms) * i_ex_pa + excitation
        i_in_pa = (1 - dt_ms / self.tau_in_ms) * i_in_pa + inhibition

        v_mv, hold = u_mv + upswing, self.held_steps(dt_ms)
        fired, above_mv = v_mv > self.spike_mv, u_mv - self.threshold_mv
        resets = fired
        if isinstance(hold, Tensor) or hold:
            held = held_steps > 0
            fired, resets = fired & ~held, fired | held
            held_steps = torch.where(fired, hold, (held_steps - 1).clamp(min=0))
        spikes = fired.to(v_mv.dtype)
        w_pa = w_pa + self.adaptation_pa * spikes
        smooth = with_surrogate(spikes, above_mv, self.surrogate_width_mv, self.surrogate)
        spikes = smooth if resets is fired else torch.where(held, spikes, smooth)
        v_mv = torch.where(resets, self.reset_mv, v_mv)
        return spikes, AdExpState(v_mv, w_pa, i_ex_pa, i_in_pa, held_steps.detach())
