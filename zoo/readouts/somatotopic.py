"""The somatotopic map: a place on the skin for each output neuron."""

from typing import Annotated

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor, nn

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings


class MapSettings(Settings):
    """Lengths are in grid spacings, so that they suit a skin of any size."""

    neurons: Annotated[int, Field(ge=16)] = 1024  # at most; whole rows are kept
    margin_spacings: NonNegativeFloat = 1.0  # around the outermost training presses
    sigma_spacings: PositiveFloat = 1.3  # of the bump that a contact should raise

    def grid_mm(self, presses_mm: np.ndarray) -> tuple[np.ndarray, float]:
        """[neuron, 2] positions, row by row, that cover these presses; and their spacing."""
        low, high = presses_mm.min(0).astype(float), presses_mm.max(0).astype(float)
        if (low == high).all():
            raise InputError("all training presses are at one position")
        for long_side in range(self.neurons, 1, -1):
            spacing = (high - low).max() / max(long_side - 1 - 2 * self.margin_spacings, 1)
            counts = np.round((high - low) / spacing + 2 * self.margin_spacings).astype(int) + 1
            if counts.prod() <= self.neurons:
                break
        x, y = (spacing * (np.arange(count) - (count - 1) / 2) for count in counts)
        return np.stack(np.meshgrid(x, y), -1).reshape(-1, 2) + (low + high) / 2, float(spacing)


class SomatotopicMap(nn.Module):
    positions_mm: Tensor  # [neuron, 2]
    centre_mm: Tensor  # where a missed contact is scored
    sigma_mm: Tensor

    def __init__(self, neurons: int) -> None:
        super().__init__()
        self.register_buffer("positions_mm", torch.zeros(neurons, 2))
        self.register_buffer("centre_mm", torch.zeros(2))
        self.register_buffer("sigma_mm", torch.ones(()))

    def place(self, positions_mm: np.ndarray, sigma_mm: float) -> None:
        self.positions_mm.copy_(torch.as_tensor(positions_mm))
        self.centre_mm.copy_(self.positions_mm.mean(0))
        self.sigma_mm.fill_(sigma_mm)

    def bumps(self, contacts_mm: Tensor) -> Tensor:
        """[batch, contact, neuron] Gaussians of height 1. A NaN position is no contact."""
        squared_mm2 = (contacts_mm[:, :, None] - self.positions_mm).square().sum(-1)
        exponent = (-0.5 * squared_mm2 / self.sigma_mm**2).nan_to_num(-torch.inf)
        return torch.where(exponent > -20, exponent.clamp(min=-20).exp(), 0)
