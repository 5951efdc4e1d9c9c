"""How any task meets the chip: its lowering, its lessons, and its readout there."""

import copy
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.checkpoint import Model
from zoo.dynapse.circuit import MEASURED, Circuit
from zoo.dynapse.design import Design
from zoo.dynapse.hardware import MOST_CORE_SPIKES_PER_S
from zoo.dynapse.lowering import lower, slowed
from zoo.dynapse.settings import DeploySettings, Tuning
from zoo.learning.chip_lessons import Exercise, Lesson
from zoo.network import Network

if TYPE_CHECKING:
    from zoo.tasks import Task

_FASTEST_HZ = 100.0  # the mean rate up to which a chip's neuron follows its line


def model_on(model: Model, network: Network, settings: DeploySettings) -> Model:
    """Return a copy of the model that runs this network, with the readout of a deployment."""
    model = copy.deepcopy(model)
    model.network = network
    if model.readout.spatial_filter is not None:
        model.readout.spatial_filter = settings.spatial_filter
    return model


class Adapter:
    """The population that the encoder drives stays in software, and the others go on the chip."""

    def __init__(
        self, model: "Task", settings: DeploySettings, circuit: Circuit = MEASURED
    ) -> None:
        if model.chip_recipe is None:
            raise InputError(
                f"{model.family} models cannot go on DYNAP-SE: {model.task} has no error by which "
                "a chip could be fine-tuned"
            )
        self.model, self.settings, self.recipe = model, settings, model.chip_recipe
        self.circuit = circuit
        self.headline = model.validation_metrics[0]  # the metric that reports show first
        # Whether a deployment's readout differs from the model's.
        self.filters = settings.spatial_filter and model.readout.spatial_filter is not None

    def lower(
        self, rates_hz: Mapping[str, np.ndarray] | None = None, slowdown: float = 1
    ) -> Design:
        """`rates_hz` are each population's typical rates, if there is data to measure them on."""
        network, maps = self.model.network, self.recipe.maps
        masks = {name: mask.numpy() for name, mask in network.masks.items()}
        gains = dict.fromkeys(maps, self.settings.map_gain)
        return lower(
            slowed(network, slowdown) if slowdown != 1 else network,
            [self.model.inputs.population],
            self.settings.scheme,
            rates_hz and {name: each / slowdown for name, each in rates_hz.items()},
            masks,
            gains,
            {name: (slowdown * ex_ms, slowdown * in_ms) for name, (ex_ms, in_ms) in maps.items()},
            circuit=self.circuit,
            relays=self.settings.relays and self.circuit.name != "nominal",
        )

    def slowdown(self, survey: Lesson) -> float:
        """Return how many times slower than the signal the chip has to run, to keep up."""
        if self.settings.slowdown or self.circuit.name == "nominal":
            return self.settings.slowdown or 1.0
        active = survey.active if survey.active.any() else ~survey.active
        rates_hz = {name: x[active].mean(0) / survey.window_s for name, x in survey.counts.items()}
        sent_hz = rates_hz.pop(self.model.inputs.population).sum()
        fast_hz = np.quantile(np.concatenate([[0], *rates_hz.values()]), 0.9)
        excess = max(fast_hz / _FASTEST_HZ, sent_hz / MOST_CORE_SPIKES_PER_S)
        return float(math.ceil(1.5 * excess)) if excess > 1 else 1.0

    def tuning(self, on_target: bool) -> Tuning:
        """Return the settings of the retraining or the fine-tuning, with the task's defaults."""
        defaults = {key: getattr(self.recipe, key) for key in Tuning.model_fields}
        if on_target and self.recipe.on_board and self.circuit.name != "nominal":
            defaults["updates"], defaults["batch_size"] = self.recipe.on_board
        given = self.settings.tuning if on_target else self.settings.retraining
        return Tuning(**(defaults | given.model_dump(exclude_none=True)))

    def lesson(
        self, network: Network, loader: Any, size: int, random: np.random.Generator
    ) -> Lesson:
        """Play `size` short excerpts of the training loader's trials."""
        return self.model.chip_lesson(
            Exercise(network, loader, size, random, self.settings.map_gain)
        )

    @torch.no_grad()
    def resting_inputs(self) -> dict[str, Tensor]:
        """Return one sample, [1, 1, neuron], of the input when nothing happens."""
        encoder = self.model.encoder
        return {self.model.inputs.population: encoder(encoder.baseline.expand(1, 1, -1))}
