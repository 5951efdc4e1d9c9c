"""The neuron of Izhikevich 2003."""

from typing import NamedTuple, Self

import torch
from pydantic import NonNegativeFloat, PositiveFloat, model_validator
from torch import Tensor

from zoo.neurons.base import NEURONS, Limits, Neuron
from zoo.neurons.surrogate import Shape, spike

_LONGEST_STEP_MS = 1.0  # in the model's own time


class IzhikevichState(NamedTuple):
    v_mv: Tensor
    u_pa: Tensor


@NEURONS.add("izhikevich")
class Izhikevich(Neuron):
    """A quadratic neuron with a recovery current. The defaults are regular spiking.

        dv/dt = A·v² + B·v + C − u + I        du/dt = a·(b·v − u)

    v is in mV and t in ms. The membrane is taken as 1 pF, so that u and I are in pA
    and keep the literature's numbers. `speed` multiplies both right-hand sides.

    One forward-Euler step of h = speed·dt:

    1. v and u advance together, both from their old values
    2. each arriving spike moves v by its weight: the charge of that current in 1 ms
    3. if v > v_peak: spike, v = c and u += d
    4. v is kept above −(2/h + B)/2A. Below that (−312 mV at h = 0.1 ms), Euler's
       method is unstable and would turn strong inhibition into spikes.

    Gradients pass through the peak as a fast sigmoid, and not through the reset.
    """

    model: str = "izhikevich"
    a: NonNegativeFloat = 0.02  # per ms
    b: float = 0.2  # pA per mV
    c_mv: float = -65.0
    d_pa: float = 8.0
    peak_mv: float = 30.0
    quadratic: PositiveFloat = 0.04  # A
    linear: float = 5.0  # B
    constant: float = 140.0  # C
    initial_mv: float = -65.0  # u starts at b times this
    speed: PositiveFloat = 1.0
    surrogate: Shape = "fast_sigmoid"
    surrogate_width_mv: PositiveFloat = 10.0

    @model_validator(mode="after")
    def _resets_below_the_peak(self) -> Self:
        if max(self.c_mv, self.initial_mv) >= self.peak_mv:
            raise ValueError("c_mv and initial_mv must lie below peak_mv")
        return self

    def limits(self, dt_ms: float) -> dict[str, Limits]:
        below_peak = Limits(-200, self.peak_mv - 1, unit=10)
        return {
            "a": Limits(1e-5, 1 / (self.speed * dt_ms)),
            "b": Limits(unit=0.1),
            "c_mv": below_peak,
            "d_pa": Limits(unit=4),
            "peak_mv": Limits(max(self.c_mv, self.initial_mv) + 1, unit=10),
            "quadratic": Limits(1e-3, 1),
            "linear": Limits(unit=0.1),
            "constant": Limits(unit=4),
            "initial_mv": below_peak,
        }

    def check_step(self, dt_ms: float) -> None:
        longest_ms = _LONGEST_STEP_MS / max(self.a * _LONGEST_STEP_MS, 1) / self.speed
        if dt_ms > longest_ms * (1 + 1e-9):
            raise ValueError(f"dt_ms {dt_ms:g} exceeds the {longest_ms:g} ms that it is stable at")

    def resting_state(self) -> tuple[float, ...]:
        return self.initial_mv, self.b * self.initial_mv

    def mean_current_pa(self, excitation_per_ms: float) -> float:
        return excitation_per_ms / self.speed

    def floor_mv(self, dt_ms: float) -> float:
        return -(2 / (self.speed * dt_ms) + self.linear) / (2 * self.quadratic)

    def step(
        self,
        state: IzhikevichState,
        current_pa: Tensor,
        excitation: Tensor,
        inhibition: Tensor,
        dt_ms: float,
    ) -> tuple[Tensor, IzhikevichState]:
        v_mv, u_pa = state
        h_ms, floor_mv = self.speed * dt_ms, self.floor_mv(dt_ms)

        total_pa = (self.quadratic * v_mv + self.linear) * v_mv + self.constant - u_pa + current_pa
        u_pa = u_pa + h_ms * self.a * (self.b * v_mv - u_pa)
        v_mv = v_mv + h_ms * total_pa + (excitation - inhibition)

        spikes = spike(v_mv - self.peak_mv, self.surrogate_width_mv, self.surrogate)
        fired = spikes > 0
        v_mv = torch.where(fired, self.c_mv, torch.where(v_mv < floor_mv, floor_mv, v_mv))
        return spikes, IzhikevichState(v_mv, torch.where(fired, u_pa + self.d_pa, u_pa))
