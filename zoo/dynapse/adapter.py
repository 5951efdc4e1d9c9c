"""How any task meets the chip: its lowering, its lessons, and its readout there."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.checkpoint import Model
from zoo.dynapse.design import Design
from zoo.dynapse.lowering import lower
from zoo.dynapse.settings import DeploySettings
from zoo.learning.chip_lessons import Exercise, Lesson
from zoo.network import Network

if TYPE_CHECKING:
    from zoo.tasks import Task


def model_on(model: Model, network: Network, settings: DeploySettings) -> Model:
    """Return a copy of the model that runs this network, with the readout of a deployment."""
    model = copy.deepcopy(model)
    model.network = network
    if model.readout.spatial_filter is not None:
        model.readout.spatial_filter = settings.spatial_filter
    return model


class Adapter:
    """The population that the encoder drives stays in software, and the others go on the chip."""

    def __init__(self, model: "Task", settings: DeploySettings) -> None:
        if model.chip_recipe is None:
            raise InputError(
                f"{model.family} models cannot go on DYNAP-SE: {model.task} has no error by which "
                "a chip could be fine-tuned"
            )
        self.model, self.settings, self.recipe = model, settings, model.chip_recipe
        self.headline = model.validation_metrics[0]  # the metric that reports show first
        # Whether a deployment's readout differs from the model's.
        self.filters = settings.spatial_filter and model.readout.spatial_filter is not None

    def lower(self, rates_hz: Mapping[str, np.ndarray] | None = None) -> Design:
        """`rates_hz` are each population's typical rates, if there is data to measure them on."""
        network, maps = self.model.network, self.recipe.maps
        masks = {name: mask.numpy() for name, mask in network.masks.items()}
        gains = dict.fromkeys(maps, self.settings.map_gain)
        inputs = [self.model.inputs.population]
        return lower(network, inputs, self.settings.scheme, rates_hz, masks, gains, maps)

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
