"""A network as data: what a config's `network` section holds."""

import graphlib
import math
from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    StringConstraints,
    model_validator,
)

from _somatozoo.errors import InputError, suggestion
from _somatozoo.settings import Settings
from zoo.neurons import LIF, AnyNeuron, SpikeSource

# Beyond this mean, the generator's limit of 12 spikes a step would show.
MOST_NOISE_SPIKES_PER_STEP = 2.0

Name = Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]


class Background(Settings):
    """Each neuron's own excitatory Poisson input. The defaults are the skin paper's."""

    rate_hz: NonNegativeFloat = 1000.0
    weight_pa: NonNegativeFloat = 2.0


class Population(Settings):
    """Neurons of one model. Each gets the current `bias_pa` plus an offset of its own."""

    size: PositiveInt | None = None  # None: the data decides
    neuron: AnyNeuron = LIF()  # a `model` and its constants
    noise: Background | None = None  # Poisson background input; `{}` gives the defaults
    bias_pa: float = 0.0  # a fixed current
    initial_offset_pa: float = 0.0  # each neuron's own current, which learns
    min_offset_pa: float | None = None  # the bounds within which that learns
    max_offset_pa: float | None = None
    train_offsets: bool = True  # whether it learns

    @property
    def offset_bounds_pa(self) -> tuple[float, float]:
        low, high = self.min_offset_pa, self.max_offset_pa
        return -math.inf if low is None else low, math.inf if high is None else high

    @property
    def is_source(self) -> bool:
        return isinstance(self.neuron, SpikeSource)

    @property
    def mean_noise_pa(self) -> float:
        """The current that stands in for the background in a run without noise."""
        if self.noise is None:
            return 0.0
        return self.neuron.mean_current_pa(self.noise.rate_hz / 1000 * self.noise.weight_pa)

    @model_validator(mode="after")
    def _check_offsets(self) -> Self:
        low, high = self.offset_bounds_pa
        if not low <= self.initial_offset_pa <= high:
            raise ValueError(
                f"initial_offset_pa {self.initial_offset_pa:g} lies outside "
                f"min_offset_pa to max_offset_pa ({low:g} to {high:g})"
            )
        if self.is_source and (self.bias_pa or self.initial_offset_pa or self.noise):
            raise ValueError("a spike source takes no bias, offset or noise")
        if self.noise and not self.neuron.has_synapses:
            raise ValueError(f"a '{self.neuron.model}' population takes no background noise")
        return self


class Projection(Settings):
    """All-to-all synapses. A positive weight excites and a negative one inhibits."""

    left_out_at_default = ("direct", "max_delay_ms", "train_delays")

    source: str  # a population's name
    target: str
    sign: Literal["free", "excitatory", "inhibitory"] = "free"  # kept throughout training
    delay_ms: NonNegativeFloat = 2.0  # a loop needs at least one step
    # With this, each source neuron has a delay of its own, drawn from `delay_ms` up to it.
    max_delay_ms: PositiveFloat | None = None
    train_delays: bool = True  # whether those delays learn
    direct: bool = False  # a spike's weight is a current for one step, and passes no synapse
    initial_pa: tuple[float, float] = (0.0, 0.0)  # weights start uniform in this range
    # The range is meant for this many source neurons, and shrinks in proportion for more.
    initial_fan_in: PositiveInt | None = None
    max_weight_pa: PositiveFloat | None = None  # in magnitude
    train_weights: bool = True  # whether they learn
    # False: no error passes back to the source. Round a strong loop, gradients through time
    # grow without bound, so cut one projection of it. Its own weights still learn.
    backpropagate: bool = True

    @property
    def name(self) -> str:
        return f"{self.source}->{self.target}"

    @property
    def bounds_pa(self) -> tuple[float, float]:
        most = self.max_weight_pa or math.inf
        return {"free": (-most, most), "excitatory": (0, most), "inhibitory": (-most, 0)}[self.sign]

    @model_validator(mode="after")
    def _check_initial_weights(self) -> Self:
        (low, high), (least, most) = self.initial_pa, self.bounds_pa
        weights = f"{self.name}: initial_pa [{low:g}, {high:g}]"
        if low > high:
            raise ValueError(f"{weights} must be [lowest, highest]")
        if (least == 0 and low < 0) or (most == 0 and high > 0):
            raise ValueError(f"{weights} goes against the sign '{self.sign}'")
        if low < least or high > most:
            raise ValueError(f"{weights} exceeds max_weight_pa")
        return self


class Graph(Settings):
    """Populations, and all-to-all projections between them. Any such graph runs on the kernels.

    A population that is silent or saturated over an epoch is named in a warning. The papers'
    configs start with every population between 0.1 and 150 Hz. The map of `skin/sc_bio_efficient`
    is meant to be sparse, and starts at 0.01 to 0.1 Hz.

    Rounded weights have evenly spaced levels that include zero, over the range with the least
    squared error.
    """

    dt_ms: PositiveFloat = 1.0  # the length of a step
    populations: dict[Name, Population] = Field(min_length=1)
    projections: tuple[Projection, ...] = ()
    # Round each projection's weights to this many bits whenever the network runs.
    weight_bits: Annotated[int, Field(ge=1, le=32)] | None = None

    def delay_steps(self, projection: Projection) -> int:
        return round(projection.delay_ms / self.dt_ms)

    def longest_delay_steps(self, projection: Projection) -> int:
        if projection.max_delay_ms is None:
            return self.delay_steps(projection)
        return round(projection.max_delay_ms / self.dt_ms) + 1  # its gradient looks a step further

    def is_direct(self, projection: Projection) -> bool:
        return projection.direct or not self.populations[projection.target].neuron.has_synapses

    def update_order(self) -> list[str]:
        """The populations, each after those whose spikes reach it within the same step."""
        sorter = graphlib.TopologicalSorter(dict.fromkeys(self.populations, ()))
        for projection in self.projections:
            if self.delay_steps(projection) == 0:
                sorter.add(projection.target, projection.source)
        try:
            return list(sorter.static_order())
        except graphlib.CycleError as error:
            raise ValueError(
                f"the loop {' -> '.join(error.args[1])} has no delay; give one of its "
                f"projections a delay_ms of at least {self.dt_ms:g}"
            ) from None

    def receivers_first(self, *first: str) -> list[str]:
        """`first`, then each population after those it projects to, as far as loops allow."""
        order, seen = list(first), set(first)

        def visit(name: str) -> None:
            if name not in seen:
                seen.add(name)
                for projection in self.projections:
                    if projection.source == name:
                        visit(projection.target)
                order.append(name)

        for name in self.populations:
            visit(name)
        return order

    def with_sizes(self, sizes: Mapping[str, int]) -> "Graph":
        """This graph with the sizes that the data decides filled in."""
        populations = dict(self.populations)
        for name, size in sizes.items():
            if name not in populations:
                raise InputError(f"network.populations needs a population named '{name}'")
            if populations[name].size not in (None, size):
                raise InputError(
                    f"network.populations.{name}.size is {populations[name].size}, but the data "
                    f"and the other settings make it {size}; leave it out"
                )
            populations[name] = populations[name].model_copy(update={"size": size})
        return self.model_copy(update={"populations": populations})

    @model_validator(mode="after")
    def _check_populations(self) -> Self:
        for name, population in self.populations.items():
            try:
                for neuron in population.neuron.individuals():
                    neuron.check_step(self.dt_ms)
            except ValueError as error:
                raise ValueError(f"populations.{name}: {error}") from None
            most_hz = MOST_NOISE_SPIKES_PER_STEP * 1000 / self.dt_ms
            if population.noise and population.noise.rate_hz > most_hz:
                raise ValueError(f"populations.{name}.noise.rate_hz may be at most {most_hz:g}")
        return self

    @model_validator(mode="after")
    def _check_projections(self) -> Self:
        names = [projection.name for projection in self.projections]
        for index, projection in enumerate(self.projections):
            place = f"projections.{index} ({projection.name})"
            for end in (projection.source, projection.target):
                if end not in self.populations:
                    hint = suggestion(end, self.populations)
                    raise ValueError(f"{place} names the unknown population '{end}'. {hint}")
            if self.populations[projection.target].is_source:
                raise ValueError(f"{place} ends on a spike source")
            if not self.populations[projection.source].neuron.spikes:
                raise ValueError(f"{place} starts at neurons that never spike")
            if (projection.max_delay_ms or math.inf) < projection.delay_ms:
                raise ValueError(f"{place}: max_delay_ms is less than delay_ms")
            if projection.name in names[:index]:
                raise ValueError(f"{place} is listed twice")
            if not math.isclose(self.delay_steps(projection) * self.dt_ms, projection.delay_ms):
                raise ValueError(f"{place}: delay_ms is not a whole number of steps of dt_ms")
        self.update_order()
        return self
