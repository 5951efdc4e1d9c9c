"""Neurons without units, as they are used in machine learning."""

import math
from typing import Any, ClassVar, Literal

import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor

from zoo.neurons.base import NEURONS, Limits, Neuron
from zoo.neurons.surrogate import Shape, spike

State = tuple[Tensor, ...]
Reset = Literal["zero", "subtract", "subtract_late", "subtract_guarded"]


def decay(tau_ms: Any, dt_ms: float) -> Any:
    """Return what is left of a variable after one step."""
    return (-dt_ms / tau_ms).exp() if isinstance(tau_ms, Tensor) else math.exp(-dt_ms / tau_ms)


def _times(dt_ms: float) -> Limits:
    # Beyond these, the decay of one step is as good as 0 or 1.
    return Limits(0.1 * dt_ms, 1e5 * dt_ms)


@NEURONS.add("li")
class LeakyIntegrator(Neuron):
    """A membrane that never spikes, and gives its voltage. It serves as a readout.

        I[t] = exp(−dt/τ_syn)·I[t−1] + input[t]        V[t] = exp(−dt/τ)·V[t−1] + I[t]

    With τ_syn = 0, I is the input itself.
    """

    spikes: ClassVar[bool] = False
    has_synapses = False

    model: str = "li"
    tau_ms: PositiveFloat = 20.0
    tau_synapse_ms: NonNegativeFloat = 0.0

    @property
    def filters_input(self) -> bool:
        return "tau_synapse_ms" in self.own_constants or self.tau_synapse_ms > 0

    def limits(self, dt_ms: float) -> dict[str, Limits]:
        return dict.fromkeys(("tau_ms", "tau_synapse_ms"), _times(dt_ms))

    def resting_state(self) -> tuple[float, ...]:
        return (0.0,) * (1 + self.filters_input)

    def _synapse(self, state: State, arriving: Tensor, dt_ms: float) -> tuple[Tensor, State]:
        """Return I, and what the state keeps of it as its last variable."""
        if not self.filters_input:
            return arriving, ()
        current = decay(self.tau_synapse_ms, dt_ms) * state[-1] + arriving
        return current, (current,)

    def step(
        self, state: State, current_pa: Tensor, excitation: Tensor, inhibition: Tensor, dt_ms: float
    ) -> tuple[Tensor, State]:
        current, synapse = self._synapse(state, current_pa, dt_ms)
        v = decay(self.tau_ms, dt_ms) * state[0] + current
        return v, (v, *synapse)


@NEURONS.add("leaky")
class Leaky(LeakyIntegrator):
    """A leaky integrator that spikes where V > θ, and then resets V to 0 or subtracts θ.

    It is snnTorch's `Leaky`, or with τ_syn its `Synaptic`. No gradient passes through the reset.

    snnTorch subtracts in two ways of its own. By default it does so a step later, which is
    `subtract_late`. With `reset_delay=False` it is `subtract_guarded`: like `subtract`, but if V
    is still above θ after that, the next step needs 2θ to spike.
    """

    spikes = True

    model: str = "leaky"
    threshold: PositiveFloat = 1.0
    reset: Reset = "zero"
    surrogate: Shape = "fast_sigmoid"
    surrogate_width: PositiveFloat = 1.0

    def limits(self, dt_ms: float) -> dict[str, Limits]:
        return super().limits(dt_ms) | {"threshold": Limits(1e-6, 1e6)}

    def _fire(self, v: Tensor, last_v: Tensor) -> tuple[Tensor, Tensor]:
        """Return the spikes, and V after the reset."""
        tested = v
        if self.reset in ("subtract_late", "subtract_guarded"):
            tested = torch.where(last_v > self.threshold, v - self.threshold, v)
        spikes = spike(tested - self.threshold, self.surrogate_width, self.surrogate)
        if self.reset == "subtract_late":
            return spikes, tested
        return spikes, torch.where(spikes > 0, 0 if self.reset == "zero" else v - self.threshold, v)

    def step(
        self, state: State, current_pa: Tensor, excitation: Tensor, inhibition: Tensor, dt_ms: float
    ) -> tuple[Tensor, State]:
        v, (_, *synapse) = super().step(state, current_pa, excitation, inhibition, dt_ms)
        spikes, v = self._fire(v, state[0])
        return spikes, (v, *synapse)


@NEURONS.add("adlif")
class AdLIF(Leaky):
    """The adaptive LIF of Baronig et al. 2025, whose coupling a makes it resonate.

    With α = exp(−dt/τ) and β = exp(−dt/τ_w), a step is:

    1. V = α·V + (1 − α)·(I − w)
    2. if V > θ: spike (s = 1), and reset V
    3. w = β·w + (1 − β)·(a·V + b·s)

    Step 3 takes the new V and s, which keeps the neuron stable.
    """

    model: str = "adlif"
    tau_ms: PositiveFloat = 5.0
    tau_adaptation_ms: PositiveFloat = 50.0
    a: NonNegativeFloat = 5.0
    b: NonNegativeFloat = 10.0

    def limits(self, dt_ms: float) -> dict[str, Limits]:
        couplings = {"a": Limits(0, 120, unit=10), "b": Limits(0, 240, unit=20)}
        return super().limits(dt_ms) | {"tau_adaptation_ms": _times(dt_ms)} | couplings

    def resting_state(self) -> tuple[float, ...]:
        return (0.0,) * (2 + self.filters_input)

    def step(
        self, state: State, current_pa: Tensor, excitation: Tensor, inhibition: Tensor, dt_ms: float
    ) -> tuple[Tensor, State]:
        (v, w, *_), (current, synapse) = state, self._synapse(state, current_pa, dt_ms)
        spikes, v = self._fire(v + (1 - decay(self.tau_ms, dt_ms)) * (current - w - v), v)
        w = w + (1 - decay(self.tau_adaptation_ms, dt_ms)) * (self.a * v + self.b * spikes - w)
        return spikes, (v, w, *synapse)
