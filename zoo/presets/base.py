"""What every family's `model` section has."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from _somatozoo.settings import Settings
from zoo.learning.optimisation import Optimisation
from zoo.models import SpikingModel
from zoo.network import Graph

INPUT = "afferents"  # the population that an encoder drives
Plain = Mapping[str, Any]  # settings, or what the training data decided, as plain values


class ModelSettings(Settings):
    """A config's `model` section. Each family adds its own keys."""

    network: Graph
    optimisation: Optimisation = Optimisation()

    @abstractmethod
    def assemble(self, sizes: Plain, seed: int = 0) -> SpikingModel:
        """Return the model, with its first weights and before anything is fitted."""

    def require_neurons(self, *names: str) -> None:
        for name in names:
            if name not in self.network.populations or self.network.populations[name].is_source:
                raise ValueError(f"network.populations needs neurons named '{name}'")

    def reached_from(self, name: str) -> set[str]:
        """Return this population, and those to which a path leads from it."""
        reached = {name}
        for _ in self.network.populations:
            reached |= {each.target for each in self.network.projections if each.source in reached}
        return reached
