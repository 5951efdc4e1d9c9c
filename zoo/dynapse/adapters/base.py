"""What a deployment needs to know of a family."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from zoo.dynapse.design import Design
from zoo.dynapse.settings import DeploySettings
from zoo.dynapse.tuning import Lesson
from zoo.network import Network


class Adapter(ABC):
    headline: ClassVar[str]  # the metric that reports show first
    # A validation error that rises by less than this share is no reason to undo fine-tuning.
    validation_noise: ClassVar[float] = 0.0
    # The defaults of `Tuning`.
    tuning: ClassVar[Mapping[str, float]]

    def __init__(self, model: Any, settings: DeploySettings) -> None:
        self.model, self.settings = model, settings

    @abstractmethod
    def lower(self, rates_hz: Mapping[str, np.ndarray] | None = None) -> Design:
        """`rates_hz` are each population's typical rates, if there is data to measure them on."""

    @property
    def filters(self) -> bool:
        """Whether a deployment's readout differs from the model's."""
        return False

    def model_on(self, network: Network) -> Any:
        """A copy of the model that runs this network, with the readout of a deployment."""
        model = copy.deepcopy(self.model)
        model.network = network
        return model

    @abstractmethod
    def lesson(
        self, network: Network, trials: Sequence[Any], size: int, random: np.random.Generator
    ) -> Lesson:
        """Play `size` short excerpts, drawn from a loader's data set."""

    @abstractmethod
    def resting_inputs(self) -> dict[str, Tensor]:
        """One sample, [1, 1, neuron], of the input when nothing happens."""


def by_window(values: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: each.detach().flatten(0, 1).numpy() for name, each in values.items()}
