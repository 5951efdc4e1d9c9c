"""What the readouts of a map of the skin share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zoo.network import Activity, exact
from zoo.readouts.base import Decoder, Readout, ReadoutLayout, State
from zoo.readouts.outputs import Contact, Contacts

OUTPUT = "output"  # the map's population
_SILENT_SLOPE = 0.01


class SkinMap(Readout):
    """Each neuron of the `output` population stands for a place on the skin.

    `run` gives the soft barycentre [batch, bin, 2] of all spikes so far, which has a gradient.
    Contacts come from the decoder, and `step` is that decoder in a form that exports can trace.
    """

    reads_spike_times = True
    positions_mm: Tensor  # [neuron, 2]

    def __init__(self, settings: Any, neurons: int, dt_ms: float) -> None:
        super().__init__(settings, ReadoutLayout({OUTPUT: neurons}, Contacts(), dt_ms))
        self.register_buffer("positions_mm", torch.zeros(neurons, 2))

    def run(self, counts: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        totals = exact(self, counts).cumsum(1) + (state["totals"][:, None] if state else 0)
        # The surrogate gives every silent neuron a slope, and far-off ones would swamp the bump's.
        totals = totals * torch.where(totals > 0, 1, _SILENT_SLOPE)
        places_mm = self.positions_mm.to(totals)
        # One more spike at the centre gives a silent map a position, and bounds the gradient.
        barycentre_mm = (totals @ places_mm + places_mm.mean(0)) / (totals.sum(2, keepdim=True) + 1)
        return barycentre_mm, {"totals": totals[:, -1]}

    def operations(self) -> tuple[float, float, float]:
        return 1, 2, 4 * self.neurons  # it follows the total rate, and weighs each neuron's place

    def contact_in_progress(
        self, known: Tensor, state: Mapping[str, Tensor], place_mm: Tensor
    ) -> Tensor:
        """Return [batch, (start_s, end_s, x_mm, y_mm)] for `step`, or NaN where not `known`."""
        span_s = torch.cat([state["first_step"], state["last_step"] + 1], 1) * self.dt_ms / 1000
        return torch.where(known, torch.cat([span_s, place_mm], 1), torch.nan)


class MapDecoder(Decoder):
    """Finds contacts in the map's spikes. A subclass defines `push` and `touching`."""

    def __init__(self) -> None:
        self._ended: list[Contact] = []

    def push(self, step: np.ndarray, neuron: np.ndarray, steps: int) -> list[Contact]:
        """Take the spikes of the next `steps` steps, and return the contacts that ended in them.

        `step` is sorted and counts from the chunk's start.
        """
        raise NotImplementedError

    @property
    def touching(self) -> list[Contact]:
        """The contacts in progress, as they stand now."""
        raise NotImplementedError

    @property
    def contacts(self) -> list[Contact]:
        """Every contact so far."""
        return sorted(self._ended + self.touching)

    @property
    def ongoing(self) -> list[Contact]:
        return self.touching

    def read(self, activity: Activity, steps: int) -> list[Contact]:
        _, step, neuron = (each.cpu().numpy() for each in activity.spikes[OUTPUT])
        ended = self.push(step, neuron, steps)
        self._ended += ended
        return ended

    def as_exported(self) -> Tensor:
        return torch.tensor(next((c[1:] for c in self.live), [torch.nan] * 4), dtype=torch.float64)

    def answer(self, finished: list[Contact]) -> list[Contact]:
        return sorted(finished + self.live)
