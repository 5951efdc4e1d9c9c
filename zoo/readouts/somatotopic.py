"""The somatotopic map: a place on the skin for each output neuron."""

import bisect
import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings
from zoo.readouts.barycentre import SILENT_HZ
from zoo.readouts.base import State
from zoo.readouts.contacts import ContactDecoder, Decoding, contact_position_mm
from zoo.readouts.following import decays, place_moments, share_kept
from zoo.readouts.skin_map import SkinMap
from zoo.readouts.spatial_filter import FilteredDecoder


class MapSettings(Settings):
    """Lengths are in grid spacings, so that they suit a skin of any size."""

    neurons: Annotated[int, Field(ge=16)] = 1024  # at most; whole rows are kept
    margin_spacings: NonNegativeFloat = 1.0  # around the outermost training presses
    sigma_spacings: PositiveFloat = 1.3  # of the bump that a contact should raise

    def grid_mm(self, presses_mm: np.ndarray) -> tuple[np.ndarray, float]:
        """Return [neuron, 2] positions, row by row, that cover these presses, and their spacing."""
        low, high = presses_mm.min(0).astype(float), presses_mm.max(0).astype(float)
        if (low == high).all():
            raise InputError("all training presses are at one position")

        def grid(long_side: int) -> tuple[np.ndarray, float]:
            spacing = (high - low).max() / max(long_side - 1 - 2 * self.margin_spacings, 1)
            return np.round((high - low) / spacing + 2 * self.margin_spacings).astype(
                int
            ) + 1, spacing

        sides = range(2, self.neurons + 1)
        fitting = bisect.bisect_right(sides, self.neurons, key=lambda side: grid(side)[0].prod())
        counts, spacing = grid(sides[max(fitting - 1, 0)])
        x, y = (spacing * (np.arange(count) - (count - 1) / 2) for count in counts)
        return np.stack(np.meshgrid(x, y), -1).reshape(-1, 2) + (low + high) / 2, float(spacing)


class SomatotopicMap(SkinMap):
    """The map of Ortone et al. 2026, on which a contact raises a Gaussian bump of activity."""

    decoder_options = ("multitouch", "follow_ms")
    stored_names: ClassVar[Mapping[str, str]] = {
        name: f"map.{name}" for name in ("positions_mm", "centre_mm", "sigma_mm")
    }
    spatial_filter = False
    centre_mm: Tensor
    sigma_mm: Tensor  # of the bump

    def __init__(self, neurons: int, decoding: Decoding | None = None, dt_ms: float = 1.0) -> None:
        super().__init__(decoding or Decoding(), neurons, dt_ms)
        self.register_buffer("centre_mm", torch.zeros(2))
        self.register_buffer("sigma_mm", torch.ones(()))
        numbers = ("steps", "total_hz", "first_step", "last_step", "excess", "alive", "confirmed")
        self.state_widths = dict.fromkeys(numbers, 1) | dict.fromkeys(
            ("counts", "kept_counts"), neurons
        )
        self.state_widths |= dict.fromkeys(("kept", "quick", "slow"), 4)

    def place(self, positions_mm: np.ndarray, sigma_mm: float) -> None:
        self.positions_mm.copy_(torch.as_tensor(positions_mm))
        self.centre_mm.copy_(self.positions_mm.mean(0))
        self.sigma_mm.fill_(sigma_mm)

    def bumps(self, contacts_mm: Tensor) -> Tensor:
        """Return [batch, contact, neuron] Gaussians of height 1. A NaN position is no contact."""
        squared_mm2 = (contacts_mm[:, :, None] - self.positions_mm).square().sum(-1)
        exponent = (-0.5 * squared_mm2 / self.sigma_mm**2).nan_to_num(-torch.inf)
        return torch.where(exponent > -20, exponent.clamp(min=-20).exp(), 0)

    def decoder(self, trial: int = 0, multitouch: bool = False, **options: Any) -> ContactDecoder:
        kind = FilteredDecoder if self.spatial_filter else ContactDecoder
        positions_mm = self.positions_mm.cpu().double().numpy()
        settings = (
            Decoding.parse(self.settings.model_dump() | options) if options else self.settings
        )
        return kind(settings, positions_mm, float(self.sigma_mm), self.dt_ms, multitouch, trial)

    def step(self, counts: Tensor, state: State) -> tuple[Tensor, State]:
        """Advance the single-touch decoder by one step."""
        settings, dt_ms, now = self.settings, self.dt_ms, state["steps"]
        total_hz = state["total_hz"] * math.exp(-dt_ms / settings.tau_ms)
        total_hz = total_hz + 1000 / settings.tau_ms * counts.sum(1, True)
        level = total_hz / (settings.threshold_hz * self.neurons)
        seen, was_confirmed = level > 1, state["confirmed"] > 0
        first_step = torch.where(state["alive"] > 0, state["first_step"], now)
        last_step = torch.where(seen, now, state["last_step"])
        excess = state["excess"] + (level - 1).clamp(min=0)
        lasted = now - first_step + 1 >= round(settings.confirm_ms / dt_ms)
        proven = seen & lasted & (excess >= settings.confirm_excess_ms / dt_ms)
        alive = seen | (was_confirmed & (now - last_step < round(settings.bridge_ms / dt_ms)))
        confirmed = alive & (was_confirmed | proven)
        positions_mm = self.positions_mm.to(counts)
        arriving = counts @ place_moments(positions_mm)
        kept, kept_counts, windows = state["kept"] + arriving, state["kept_counts"] + counts, {}
        for name, decay in zip(("quick", "slow"), decays(settings.follow_ms, dt_ms), strict=True):
            windows[name] = (decay * state[name] + arriving) * alive
            share = share_kept(kept, windows[name]) * alive
            kept, kept_counts = share * kept, share * kept_counts
        state = windows | {
            "kept": kept,
            "kept_counts": kept_counts,
            "steps": now + 1,
            "total_hz": total_hz * (total_hz > SILENT_HZ),
            "first_step": first_step,
            "last_step": last_step,
            "excess": excess * alive,
            "alive": alive.to(now),
            "confirmed": confirmed.to(now),
            "counts": (state["counts"] + counts) * alive,
        }
        shown = torch.where(seen, kept_counts, state["counts"])
        place_mm = contact_position_mm(
            shown, positions_mm, float(self.sigma_mm), settings.sharpness
        )
        return self.contact_in_progress(confirmed, state, place_mm), state

    def as_recorded(self, state: State) -> Tensor:
        """Return the contact in progress, placed by all of its spikes."""
        counts, sigma_mm = state["counts"], float(self.sigma_mm)
        places_mm = self.positions_mm.to(counts)
        place_mm = contact_position_mm(counts, places_mm, sigma_mm, self.settings.sharpness)
        return self.contact_in_progress(state["confirmed"] > 0, state, place_mm)
