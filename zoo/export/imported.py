"""A network from a NIR file."""

from collections.abc import Mapping
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from _somatozoo.errors import InputError
from zoo.dynapse import Chip, lower
from zoo.dynapse.chip_network import ChipNetwork
from zoo.dynapse.lowering import slowed
from zoo.dynapse.netlist import Netlist
from zoo.models.inputs import as_signals
from zoo.network import Activity, Network
from zoo.network.network import MOST_SPIKES_PER_STEP


class ImportedNetwork(nn.Module):
    """Made by `zoo.load_nir`. It has the file's one input, and neither encoder nor readout."""

    def __init__(
        self, network: Network, input_weights: Mapping[str, Tensor], outputs: tuple[str, ...]
    ) -> None:
        """`input_weights` are [channel, neuron], for each population that the input reaches."""
        super().__init__()
        self.network, self.outputs = network, outputs
        self.input_weights = nn.ParameterDict(
            {name: nn.Parameter(w, requires_grad=False) for name, w in input_weights.items()}
        )

    def forward(self, inputs: ArrayLike | Tensor, state: Any = None, **options: Any) -> Activity:
        """Run [batch, step, channel] inputs. `state` and `options` are those of `Network`."""
        name, weights = next(iter(self.input_weights.items()))
        values = as_signals(inputs).detach().to(weights)
        if values.ndim != 3 or values.shape[2] != len(weights):
            raise InputError(
                f"inputs must be [batch, step, {len(weights)}], not {list(values.shape)}"
            )
        if not values.isfinite().all():
            raise InputError("the inputs hold NaN or infinite values")
        if not self.network.graph.populations[name].is_source:
            fed = {name: values @ weights for name, weights in self.input_weights.items()}
            return self.network(fed, state, **options)
        if (values != values.round().clamp(0, MOST_SPIKES_PER_STEP)).any():
            raise InputError(
                f"spikes must be whole numbers from 0 to {MOST_SPIKES_PER_STEP}; for other inputs, "
                "load the graph with spiking_input=False"
            )
        return self.network({name: values}, state, **options)

    @torch.no_grad()
    def predict(self, inputs: ArrayLike | Tensor) -> Tensor:
        """The output's spikes, [batch, step, neuron]. Several outputs stand side by side."""
        counts = self(inputs, bin_steps=1, observe=self.outputs).counts
        return torch.cat([counts[name] for name in self.outputs], 2)

    def netlist(self, step_ms: float | None = None) -> Netlist:
        """For DYNAP-SE, where a step lasts `step_ms`. What the input feeds stays off the chip."""
        return lower(self._paced(step_ms), list(self.input_weights)).netlist()

    def on_chip(self, chip: Chip, step_ms: float | None = None) -> "ImportedNetwork":
        """A copy that runs its netlist on an emulator or a board."""
        network = ChipNetwork(self._paced(step_ms), chip, self.netlist(step_ms))
        return ImportedNetwork(network, dict(self.input_weights.items()), self.outputs)

    def _paced(self, step_ms: float | None) -> Network:
        if step_ms is None:
            return self.network
        if not 0 < step_ms <= 1000:
            raise InputError(f"step_ms must lie above 0 and up to 1000, not {step_ms:g}")
        return slowed(self.network, step_ms / self.network.graph.dt_ms)
