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
from zoo.export.blueprint import Blueprint
from zoo.models.inputs import as_signals
from zoo.network import Activity, Network
from zoo.network.network import MOST_SPIKES_PER_STEP


class ImportedNetwork(nn.Module):
    """Made by `zoo.load_nir`. It has the file's one input, and neither encoder nor readout.

    If the graph is a chain, `layers` is a `zoo.nn.Sequential` that holds all its parameters, and
    `network` a copy of them for the engine. For any other, `layers` is None.
    """

    layers: Any
    network: Network
    input_weights: Any  # [channel, neuron], for each population that the input reaches
    outputs: tuple[str, ...]

    def forward(self, inputs: ArrayLike | Tensor, state: Any = None, **options: Any) -> Activity:
        """Run [batch, step, channel] inputs. `state` and `options` are those of `Network`."""
        return self._run(self._fed(inputs), state, options)

    def _run(self, fed: dict[str, Tensor], state: Any, options: dict[str, Any]) -> Activity:
        return self.network(fed, state, **options)

    @property
    def _takes_spikes(self) -> bool:
        return self.network.graph.populations[next(iter(self.input_weights))].is_source

    def _checked(self, inputs: ArrayLike | Tensor) -> Tensor:
        weights = next(iter(self.input_weights.values()))
        values = as_signals(inputs).to(next(self.parameters()))
        if values.ndim != 3 or values.shape[2] != len(weights):
            raise InputError(
                f"inputs must be [batch, step, {len(weights)}], not {list(values.shape)}"
            )
        if not values.isfinite().all():
            raise InputError("the inputs hold NaN or infinite values")
        if self._takes_spikes and (values != values.round().clamp(0, MOST_SPIKES_PER_STEP)).any():
            raise InputError(
                f"spikes must be whole numbers from 0 to {MOST_SPIKES_PER_STEP}; for other inputs, "
                "load the graph with spiking_input=False"
            )
        return values

    def _fed(self, inputs: ArrayLike | Tensor) -> dict[str, Tensor]:
        values, spiking = self._checked(inputs), self._takes_spikes
        return {name: values if spiking else values @ w for name, w in self.input_weights.items()}

    @torch.no_grad()
    def predict(self, inputs: ArrayLike | Tensor) -> Tensor:
        """Return the output [batch, step, neuron]. Several outputs stand side by side."""
        if self.layers is not None:
            return self.layers(self._checked(inputs))
        counts = self(inputs, bin_steps=1, observe=self.outputs).counts
        return torch.cat([counts[name] for name in self.outputs], 2)

    def netlist(self, step_ms: float | None = None) -> Netlist:
        """For DYNAP-SE, where a step lasts `step_ms`. What the input feeds stays off the chip.

        Choose `step_ms` so that the neurons fire at some tens of Hz. The default is `dt_ms`.
        """
        return lower(self._paced(step_ms), list(self.input_weights)).netlist()

    def on_chip(self, chip: Chip, step_ms: float | None = None) -> "ImportedNetwork":
        """A copy that runs its netlist on an emulator or a board."""
        network = ChipNetwork(self._paced(step_ms), chip, self.netlist(step_ms))
        return _Graph(network, dict(self.input_weights.items()), self.outputs)

    def _paced(self, step_ms: float | None) -> Network:
        if step_ms is None:
            return self.network
        if not 0 < step_ms <= 1000:
            raise InputError(f"step_ms must lie above 0 and up to 1000, not {step_ms:g}")
        return slowed(self.network, step_ms / self.network.graph.dt_ms)


class _Graph(ImportedNetwork):
    def __init__(
        self, network: Network, input_weights: Mapping[str, Tensor], outputs: tuple[str, ...]
    ) -> None:
        super().__init__()
        self.layers = None
        self.network, self.outputs, populations = network, outputs, network.graph.populations
        self.input_weights = nn.ParameterDict(
            {
                name: nn.Parameter(w.detach().clone(), not populations[name].is_source)
                for name, w in input_weights.items()
            }
        )


class _Chain(ImportedNetwork):
    def __init__(self, plan: Blueprint, names: list[str]) -> None:
        super().__init__()
        self._names, self._spiking_input, self.outputs = names, plan.spiking_input, plan.outputs
        self.layers = plan.layers(names)

    @property
    def _plan(self) -> Blueprint:
        return Blueprint.of_layers(self.layers, self._names, self._spiking_input)

    @property
    def _takes_spikes(self) -> bool:
        return self._spiking_input

    @property
    def network(self) -> Network:  # type: ignore[override]
        return self._plan.network().to(next(self.parameters()))

    @property
    def input_weights(self) -> dict[str, Tensor]:
        return self._plan.input_weights()

    def _run(self, fed: dict[str, Tensor], state: Any, options: dict[str, Any]) -> Activity:
        parameters = self._plan.parameters()
        return torch.func.functional_call(self.network, parameters, (fed, state), options)


def imported(plan: Blueprint) -> ImportedNetwork:
    if names := plan.chain():
        return _Chain(plan, names)
    return _Graph(plan.network(), plan.input_weights(), plan.outputs)
