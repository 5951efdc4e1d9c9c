"""The cuneate neuron of Rongala et al. 2018, as da Costa et al. 2025 use it."""

import math
from typing import Annotated, NamedTuple, Self

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator
from torch import Tensor

from zoo.neurons.base import NEURONS, Neuron

# A net inhibitory g is a negative conductance, under which V would fall without bound.
FLOOR_MV = -150.0
# Gates are saturated long before this, and the upswing is a certain spike.
LARGEST_EXPONENT = 16.0
_MOST_SUBSTEPS = 255  # a step's spikes are counted in a byte


class CuneateState(NamedTuple):
    v_mv: Tensor
    m: Tensor  # calcium channel: activation
    h: Tensor  # calcium channel: inactivation
    p: Tensor  # potassium channel: its calcium gate
    q: Tensor  # potassium channel: its voltage gate
    calcium_nm: Tensor  # nanomolar
    g_ns: Tensor  # excitation minus inhibition


@NEURONS.add("cuneate")
class Cuneate(Neuron):
    """Exponential integrate-and-fire with low-threshold calcium and calcium-gated potassium.

    THE MEMBRANE'S DEFAULTS ARE STAND-INS, not the published constants. They are rounded
    recollections of Rongala et al. 2018. The threshold, the calcium influx and the two boosts are
    set by hand to give plausible firing.

        C dV/dt = g_L (E_L − V) + g_L Δ_T exp((V − V_T)/Δ_T) + I_Ca + I_K − g V + I
        I_Ca = g_Ca m³ h (E_Ca − V)        I_K = g_K p⁴ q⁴ (E_K − V)
        dc/dt = κ I_Ca − (c − c₀)/τ_c      τ_x dx/dt = σ(±(y − half_x)/slope_x) − x

    where y is c for the gate p and V for the others, and the sign is minus for h alone.

    In one step of the network, g decays by dt/τ_syn and takes the arriving weights, in nS.
    It is then held for substeps of at most `substep_ms`, in each of which:

    1. V (forward Euler), the gates and c (exponential Euler) advance from their old values
    2. if V > V_peak: spike, V = E_L + I/g_L + V_boost and c += c_boost

    There is no refractory period, so a step returns a count. Spikes carry no gradient.
    """

    model: str = "cuneate"
    capacitance_pf: PositiveFloat = 43.0
    leak_ns: PositiveFloat = 8.1
    leak_mv: float = -62.3
    threshold_mv: float = -52.0
    sharpness_mv: PositiveFloat = 1.3
    calcium_ns: NonNegativeFloat = 21.0
    calcium_mv: float = 121.0
    potassium_ns: NonNegativeFloat = 20.0
    potassium_mv: float = -104.5
    m_half_mv: float = -60.8
    m_slope_mv: PositiveFloat = 6.3
    m_tau_ms: PositiveFloat = 0.27
    h_half_mv: float = -68.0
    h_slope_mv: PositiveFloat = 1.3
    h_tau_ms: PositiveFloat = 21.0
    p_half_nm: float = 220.0
    p_slope_nm: PositiveFloat = 48.0
    p_tau_ms: PositiveFloat = 1.3
    q_half_mv: float = -64.0
    q_slope_mv: PositiveFloat = 0.8
    q_tau_ms: PositiveFloat = 1.1
    calcium_rest_nm: NonNegativeFloat = 101.0
    calcium_tau_ms: PositiveFloat = 6.3
    influx_nm_per_fc: NonNegativeFloat = 0.13  # κ; a femtocoulomb is a pA·ms
    boost_mv: float = 0.0
    boost_nm: NonNegativeFloat = 100.0
    peak_mv: float = -40.0  # the authors' own
    synapse_tau_ms: PositiveFloat = 4.0  # the authors' own
    initial_mv: float = -62.0  # the authors' own
    initial_calcium_nm: NonNegativeFloat = 9.0  # the authors' own
    # At 1 ms a rebound burst never ends.
    substep_ms: Annotated[float, Field(gt=0, le=0.1)] = 0.1

    @model_validator(mode="after")
    def _resets_below_the_peak(self) -> Self:
        if max(self.leak_mv + self.boost_mv, self.initial_mv) >= self.peak_mv:
            raise ValueError("leak_mv + boost_mv and initial_mv must lie below peak_mv")
        return self

    def substeps(self, dt_ms: float) -> int:
        return math.ceil(dt_ms / self.substep_ms - 1e-9)

    def check_step(self, dt_ms: float) -> None:
        if dt_ms > self.synapse_tau_ms:
            raise ValueError(f"dt_ms {dt_ms:g} exceeds synapse_tau_ms")
        if self.substeps(dt_ms) > _MOST_SUBSTEPS:
            raise ValueError(f"dt_ms may hold at most {_MOST_SUBSTEPS} of substep_ms")

    def max_rate_hz(self, dt_ms: float) -> float:
        return 1000 * self.substeps(dt_ms) / dt_ms

    def resting_state(self) -> tuple[float, ...]:
        return self.initial_mv, 1.0, 0.0, 0.0, 0.0, self.initial_calcium_nm, 0.0

    def relaxations(self, dt_ms: float) -> tuple[float, ...]:
        """How far m, h, p, q and c move towards their steady values in one substep."""
        taus_ms = self.m_tau_ms, self.h_tau_ms, self.p_tau_ms, self.q_tau_ms, self.calcium_tau_ms
        return tuple(-math.expm1(-dt_ms / self.substeps(dt_ms) / tau_ms) for tau_ms in taus_ms)

    def step(
        self,
        state: CuneateState,
        current_pa: Tensor,
        excitation: Tensor,
        inhibition: Tensor,
        dt_ms: float,
    ) -> tuple[Tensor, CuneateState]:
        v, m, h, p, q, c, g_ns = state
        substeps = self.substeps(dt_ms)
        rate_m, rate_h, rate_p, rate_q, rate_c = self.relaxations(dt_ms)
        g_ns = (1 - dt_ms / self.synapse_tau_ms) * g_ns + (excitation - inhibition)
        reset_mv = self.leak_mv + self.boost_mv + current_pa / self.leak_ns

        spikes = torch.zeros_like(v)
        for _ in range(substeps):
            upswing = ((v - self.threshold_mv) / self.sharpness_mv).clamp(max=LARGEST_EXPONENT)
            leak_pa = self.leak_ns * (self.leak_mv - v + self.sharpness_mv * upswing.exp())
            calcium_pa = self.calcium_ns * m**3 * h * (self.calcium_mv - v)
            potassium_pa = self.potassium_ns * (p * q) ** 4 * (self.potassium_mv - v)
            total_pa = leak_pa + calcium_pa + potassium_pa - g_ns * v + current_pa

            m = m + rate_m * (torch.sigmoid((v - self.m_half_mv) / self.m_slope_mv) - m)
            h = h + rate_h * (torch.sigmoid((self.h_half_mv - v) / self.h_slope_mv) - h)
            p = p + rate_p * (torch.sigmoid((c - self.p_half_nm) / self.p_slope_nm) - p)
            q = q + rate_q * (torch.sigmoid((v - self.q_half_mv) / self.q_slope_mv) - q)
            influx_nm = self.influx_nm_per_fc * self.calcium_tau_ms * calcium_pa
            c = c + rate_c * (self.calcium_rest_nm + influx_nm - c)
            v = v + dt_ms / substeps / self.capacitance_pf * total_pa

            fired = v > self.peak_mv
            v = torch.where(fired, reset_mv, v).clamp(min=FLOOR_MV)
            c = torch.where(fired, c + self.boost_nm, c)
            spikes = spikes + fired.to(v.dtype)
        return spikes, CuneateState(v, m, h, p, q, c, g_ns)
