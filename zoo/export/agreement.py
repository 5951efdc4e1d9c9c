"""How alike two runs' spikes are."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from zoo.network import Network, Spikes
from zoo.neurons import LIF


class Agreement(NamedTuple):
    ours: int
    theirs: int
    shared: int  # of the same neuron in the same step

    @classmethod
    def of(cls, ours: np.ndarray, theirs: np.ndarray) -> "Agreement":
        """From spike counts of one shape."""
        return cls(int(ours.sum()), int(theirs.sum()), int(np.minimum(ours, theirs).sum()))

    @classmethod
    def total(cls, parts: Sequence["Agreement"]) -> "Agreement":
        return cls(*map(sum, zip(*parts, strict=True)))

    @property
    def shared_fraction(self) -> float:
        """Spikes in both runs over spikes in either."""
        either = self.ours + self.theirs - self.shared
        return self.shared / either if either else 1.0

    def suffices(self, network: Network) -> bool:
        """Beyond LIF, rounding may shift a spike and all after it, so only the totals count."""
        if all(p.is_source or type(p.neuron) is LIF for p in network.graph.populations.values()):
            return self.shared_fraction >= 0.999
        return abs(self.ours - self.theirs) <= 0.01 * self.ours

    def __str__(self) -> str:
        return f"{self.theirs} spikes for the model's {self.ours}, {self.shared} of them the same"


def raster(spikes: Mapping[str, Spikes], sizes: Mapping[str, int], steps: int) -> np.ndarray:
    """One trial's [step, neuron] counts, with the populations of `sizes` side by side."""
    parts = {name: np.zeros((steps, size), np.uint8) for name, size in sizes.items()}
    for name in parts.keys() & spikes.keys():  # integrators have none
        np.add.at(parts[name], (spikes[name].step.numpy(), spikes[name].neuron.numpy()), 1)
    return np.concatenate(list(parts.values()), 1)
