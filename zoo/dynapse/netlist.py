"""A board's whole configuration, held as arrays so that it is quick to rebuild."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from zoo.dynapse.biases import Biases
from zoo.dynapse.hardware import CORES, NEURONS_PER_CORE, TAGS, UNUSED

CircuitName = Literal["measured", "nominal"]


class Label(NamedTuple):
    population: str
    number: int  # within the population

    def __str__(self) -> str:
        return f"'{self.population}' {self.number}"


@dataclass(frozen=True)
class Netlist:
    """A *sender* is a spike generator or a neuron; the generators are numbered first."""

    inputs: list[Label]
    input_tags: np.ndarray  # [generator]
    neurons: list[Label]
    addresses: np.ndarray  # [neuron]
    cam_tags: np.ndarray  # [neuron, 64]; UNUSED after a neuron's last entry
    cam_types: np.ndarray  # [neuron, 64]
    reaches: np.ndarray  # [sender, 16], bool: the cores that its events are routed to
    biases: Biases
    circuit: CircuitName = "nominal"  # how the emulator turns its bias codes into currents
    calibrated: bool = False  # whether the codes were found on one particular chip
    settling_us: int = 500_000  # the silence after which it is at rest; files do not keep this

    @property
    def senders(self) -> list[Label]:
        return self.inputs + self.neurons

    @property
    def sender_tags(self) -> np.ndarray:
        return np.concatenate([self.input_tags, self.addresses % TAGS])

    @property
    def cores(self) -> np.ndarray:
        return self.addresses // NEURONS_PER_CORE

    @property
    def cam_use(self) -> np.ndarray:
        return (self.cam_tags != UNUSED).sum(1)

    @property
    def core_masks(self) -> np.ndarray:
        """[sender, chip]: bit k selects core k, and 0 is no route."""
        return self.reaches.reshape(-1, 4, 4) @ (1 << np.arange(4))

    def listeners(self) -> np.ndarray:
        """[core, tag]: how many CAM entries in use hold that tag."""
        keys = (TAGS * self.cores[:, None] + self.cam_tags)[self.cam_tags != UNUSED]
        return np.bincount(keys, minlength=CORES * TAGS).reshape(CORES, TAGS)
