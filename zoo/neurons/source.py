"""A population that only passes on the spikes it is given."""

from torch import Tensor

from zoo.neurons.base import NEURONS, Neuron


@NEURONS.add("source")
class SpikeSource(Neuron):
    """Emits its input, which is a whole number of spikes (0 to 255) per neuron and step."""

    model: str = "source"

    def resting_state(self) -> tuple[()]:
        return ()

    def step(
        self,
        state: tuple[Tensor, ...],
        current_pa: Tensor,
        excitation: Tensor,
        inhibition: Tensor,
        dt_ms: float,
    ) -> tuple[Tensor, tuple[()]]:
        return current_pa, ()
