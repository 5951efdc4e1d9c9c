"""What the engine asks of a neuron model."""

from abc import abstractmethod
from typing import Any

from torch import Tensor

from _somatozoo.settings import Registry, Settings

NEURONS = Registry("neuron model", "model")


class Neuron(Settings):
    """A neuron model: its constants as fields, and its step.

    The state is a tuple of [batch, neuron] tensors. A model without fused kernels runs its step.
    """

    model: str

    @abstractmethod
    def resting_state(self) -> tuple[float, ...]:
        """Return the value from which each state variable starts."""

    @abstractmethod
    def step(
        self, state: Any, current_pa: Tensor, excitation: Tensor, inhibition: Tensor, dt_ms: float
    ) -> tuple[Tensor, Any]:
        """Advance by `dt_ms` and return (spikes, state).

        `excitation` and `inhibition` are the summed magnitudes of the positive
        and the negative weights of the spikes that arrive in this step.
        """

    def mean_current_pa(self, excitation_per_ms: float) -> float:
        """The steady current that a steady rain of excitatory spikes amounts to."""
        raise ValueError(f"a '{self.model}' population takes no background noise")

    def check_step(self, dt_ms: float) -> None:
        """Raise ValueError if this model cannot be integrated at `dt_ms`."""

    def max_rate_hz(self, dt_ms: float) -> float:
        return 1000 / dt_ms
