"""A graph with its weights and offsets, ready to run."""

import logging
from collections.abc import Mapping, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from _somatozoo.errors import InputError, suggestion
from zoo.network.activity import Activity, NetworkState, Run, resting_state
from zoo.network.constants import Constants
from zoo.network.device import upload, widened
from zoo.network.engines import PURE, Backend, as_it_is, run_engine
from zoo.network.graph import Graph, Population
from zoo.network.layout import Layout
from zoo.network.quantisation import quantise
from zoo.neurons import Neuron, SpikeSource

MOST_SPIKES_PER_STEP = 255  # of a spike source

log = logging.getLogger(__name__)


class Network(nn.Module):
    """Runs any graph, loops included. It keeps no state between calls.

    `weights_pa["a->b"]` is [source, target], and `offsets_pa["a"]` is [neuron].
    `backend` is "auto" (fused kernels wherever they apply), "fused", "triton" or "pure".

    Results have the weights' dtype, whatever that of the inputs. Neurons are integrated in at
    least float32, also under autocast: in half precision, slow decays would stall.
    """

    def __init__(self, graph: Graph, seed: int = 0, backend: Backend = "auto") -> None:
        super().__init__()
        self.layout = Layout(graph)
        self.backend = backend
        # For projections that are not all-to-all: [source, target], true where synapses exist.
        self.masks: dict[str, Tensor] = {}
        self._announced = ""
        self._variants: dict[tuple[str, str], Network] = {}
        sizes, generator = self.layout.sizes, torch.Generator().manual_seed(seed)
        self.weights_pa = nn.ParameterDict()
        for projection in graph.projections:
            weights = torch.empty(sizes[projection.source], sizes[projection.target])
            weights.uniform_(*projection.initial_pa, generator=generator)
            if projection.initial_fan_in:
                weights *= projection.initial_fan_in / len(weights)
            self.weights_pa[projection.name] = nn.Parameter(weights, projection.train_weights)
        self.offsets_pa = nn.ParameterDict()
        for name, population in graph.populations.items():
            if hasattr(self.offsets_pa, name):
                raise InputError(f"network.populations.{name}: PyTorch reserves this name")
            self.offsets_pa[name] = nn.Parameter(
                torch.full((sizes[name],), population.initial_offset_pa),
                population.train_offsets and not population.is_source,
            )
        # By population, and for a projection's own delays by that.
        self.constants = nn.ModuleDict()
        for name, population in graph.populations.items():
            if population.neuron.own_constants:
                self.constants[name] = Constants.of(
                    population.neuron, sizes[name], graph.dt_ms, generator
                )
        for each in graph.projections:
            if each.max_delay_ms is not None:
                span = each.delay_ms, each.max_delay_ms
                drawn = torch.empty(sizes[each.source]).uniform_(*span, generator=generator)
                self.constants[each.name] = Constants.of_delays(drawn, *span, each.train_delays)
        self.constrain()

    @property
    def graph(self) -> Graph:
        return self.layout.graph

    def constrain(self) -> None:
        """Clip weights and offsets to their signs, bounds and masks. Due after each update."""
        # Through `data`, so that a graph that awaits its backward pass stays valid.
        for projection in self.graph.projections:
            self.weights_pa[projection.name].data.clamp_(*projection.bounds_pa)
        for name, mask in self.masks.items():
            weights_pa = self.weights_pa[name].data
            weights_pa.masked_fill_(upload(~mask, weights_pa.device), 0)
        for name, population in self.graph.populations.items():
            self.offsets_pa[name].data.clamp_(*population.offset_bounds_pa)

    def alone(self, name: str) -> "Network":
        """Return a network of this population alone, on this network's own offsets."""
        populations = {name: self.graph.populations[name]}
        return self._variant(("alone", name), populations=populations, projections=())

    def played(self, name: str) -> "Network":
        """Return this network with a source of recorded spikes in place of a population."""
        source = Population(size=self.layout.sizes[name], neuron=SpikeSource())
        return self._variant(("played", name), populations=self.graph.populations | {name: source})

    def _variant(self, key: tuple[str, str], **changes: object) -> "Network":
        if key not in self._variants:
            self._variants[key] = Network(self.graph.model_copy(update=changes))
        variant = self._variants[key]
        variant.weights_pa, variant.offsets_pa = self.weights_pa, self.offsets_pa
        variant.constants, variant.backend = self.constants, self.backend
        return variant

    def effective_weights_pa(self) -> dict[str, Tensor]:
        """The weights that spikes meet: rounded, if the graph or their target asks for that."""
        bits, graph = self.graph.weight_bits, self.graph
        weights = {name: quantise(w, bits) if bits else w for name, w in self.weights_pa.items()}
        for each in graph.projections:
            if graph.populations[each.target].neuron.whole_weights:
                real = weights[each.name]
                weights[each.name] = real.detach().round() + (real - real.detach())
        return weights

    def neurons(self, dtype: torch.dtype | None = None) -> dict[str, Neuron]:
        """Return each population's model, with tensors for each neuron's own constants."""
        return {
            name: cast(Constants, self.constants[name]).applied_to(each.neuron, dtype)
            if each.neuron.own_constants
            else each.neuron
            for name, each in self.graph.populations.items()
        }

    def delays(self, dtype: torch.dtype | None = None) -> dict[str, Tensor]:
        """Return the [source] delays in steps, of the projections that have one for each neuron."""
        return {
            each.name: self.constants[each.name](dtype)["delay_ms"] / self.graph.dt_ms
            for each in self.graph.projections
            if each.max_delay_ms is not None
        }

    def resting_state(self, batch: int) -> NetworkState:
        like = widened(next(iter(self.offsets_pa.values())))
        _, *parts = resting_state(self.layout, self.neurons(like.dtype), batch, like)
        return NetworkState(0, *(part.clone() for part in parts))

    @as_it_is
    def forward(
        self,
        inputs: Mapping[str, Tensor],
        state: NetworkState | None = None,
        *,
        sample_of_step: Tensor | None = None,
        noise_keys: Tensor | None = None,
        bin_steps: int | None = None,
        observe: Sequence[str] | None = None,
        record: bool = False,
    ) -> Activity:
        """Run a batch.

        Args:
            inputs: per population, [batch, sample, neuron]: a current in pA, or
                spike counts for a spike source. As bool or uint8, those need no check.
            state: where an earlier run stopped. Default: rest.
            sample_of_step: the sample that each step sees. Default: one step a sample.
            noise_keys: one for each trial, from `noise_keys()`. Without them the
                background is replaced by its mean.
            bin_steps: the steps in each bin of the counts. Default: one bin.
            observe: the populations to count and record. Default: all.
            record: also return each spike of the observed populations.
        """
        offsets_pa, populations = dict(self.offsets_pa.items()), self.graph.populations
        weights_pa, stored = self.effective_weights_pa(), next(iter(offsets_pa.values()))
        like = widened(stored)
        neurons = self.neurons(like.dtype)
        observed = tuple(populations if observe is None else observe)
        batch, samples = self._check_inputs(inputs, observed)
        if state is None:
            state = resting_state(self.layout, neurons, batch, like)
        else:
            self._check_state(state, batch)
            state = NetworkState(state.step, *(upload(part, like) for part in state[1:]))
        if sample_of_step is None:
            sample_of_step = torch.arange(samples)
        elif not _within(sample_of_step, samples):
            raise InputError(f"sample_of_step must lie in 0 to {samples - 1}")
        if noise_keys is not None and noise_keys.shape != (batch,):
            raise InputError(
                f"{batch} trials need {batch} noise keys, not {list(noise_keys.shape)}"
            )
        if bin_steps is not None and bin_steps < 1:
            raise InputError(f"bin_steps must be at least 1, not {bin_steps}")

        noisy = noise_keys is not None
        run = Run(
            inputs={
                name: upload(values, like.device if self._are_counts(name, values) else like)
                for name, values in inputs.items()
            },
            sample_of_step=sample_of_step.to("cpu", torch.int64),
            state=state,
            weights_pa={name: widened(weights) for name, weights in weights_pa.items()},
            currents_pa={
                name: widened(offsets_pa[name])
                + (each.bias_pa + (0 if noisy else each.mean_noise_pa))
                for name, each in populations.items()
            },
            neurons=neurons,
            delays=self.delays(like.dtype),
            noise_keys=None if noise_keys is None else upload(noise_keys, like.device),
            bin_steps=bin_steps or max(len(sample_of_step), 1),
            observed=observed,
            record=record,
        )
        engine, activity = run_engine(self.backend, self.layout, run)
        self._announce(engine)
        if like is stored:
            return activity
        return activity._replace(counts={n: c.to(stored) for n, c in activity.counts.items()})

    def _announce(self, engine: str) -> None:
        if engine != self._announced:
            self._announced = engine
            log.log(
                logging.WARNING if f"{PURE} (" in engine else logging.INFO, "engine: %s", engine
            )

    def _are_counts(self, name: str, values: Tensor) -> bool:
        """Whether the dtype alone makes these valid spike counts, which any engine takes as is."""
        return values.dtype in (torch.bool, torch.uint8) and self.graph.populations[name].is_source

    def _check_inputs(
        self, inputs: Mapping[str, Tensor], observed: Sequence[str]
    ) -> tuple[int, int]:
        sizes = self.layout.sizes
        for name in (*inputs, *observed):
            if name not in sizes:
                raise InputError(f"there is no population '{name}'. {suggestion(name, sizes)}")
        if not inputs:
            raise InputError("at least one population needs an input")
        leading = next(iter(inputs.values())).shape[:2]
        for name, values in inputs.items():
            if values.ndim != 3 or values.shape != (*leading, sizes[name]) or not len(values):
                raise InputError(
                    f"the input of '{name}' must be [batch, sample, {sizes[name]}], like any "
                    f"other input in batch and samples; it is {list(values.shape)}"
                )
            doubtful = self.graph.populations[name].is_source and not self._are_counts(name, values)
            if doubtful and (values != values.byte()).any():
                raise InputError(f"the spike source '{name}' takes whole counts from 0 to 255")
        return leading[0], leading[1]

    def _check_state(self, state: NetworkState, batch: int) -> None:
        layout = self.layout
        variables = max(own.stop for own in layout.variables.values())
        needed = [[batch, variables], [batch, layout.history, sum(layout.sizes.values())]]
        found = [list(state.variables.shape), list(state.recent_spikes.shape)]
        if found != needed:
            raise InputError(f"the state has shapes {found}, but this run needs {needed}")


def _within(numbers: Tensor, stop: int) -> bool:
    values = numbers.cpu().numpy()
    return not values.size or 0 <= values.min() <= values.max() < stop
