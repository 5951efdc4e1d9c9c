"""The online decoder: the map's spikes in, contacts out."""

import math
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from _somatozoo.settings import Settings
from zoo.readouts.barycentre import BarycentreDetector
from zoo.readouts.peaks import MOST_CONTACTS, PeakDetector
from zoo.readouts.somatotopic import SomatotopicMap
from zoo.readouts.tracking import Tracker

_FULL_PRESS_MS = 700.0


class Contact(NamedTuple):
    trial: int
    start_s: float
    end_s: float
    x_mm: float
    y_mm: float


class Decoding(Settings):
    """A config's `decoder` section. The defaults are the skin paper's, where it gives one."""

    tau_ms: PositiveFloat = 100.0
    threshold_hz: PositiveFloat = 0.02  # for the map's mean activity
    quantile: Annotated[float, Field(ge=0, le=1)] = 0.9
    smoothing_per_ms: Annotated[float, Field(ge=0, lt=1)] = 0.9975  # the paper's α
    # The paper asks that the threshold be exceeded "steadily"; these three define that.
    # Noise lifts the map over the threshold for a few 100 ms at a time, but never far. So a
    # contact must also gather an excess: as much as twice the threshold for this long.
    confirm_ms: NonNegativeFloat = 100.0
    confirm_excess_ms: NonNegativeFloat = 1000.0
    bridge_ms: NonNegativeFloat = 250.0
    # Multi-touch. The paper suppresses with σ = 15 mm around bumps of σ = 6.2 mm.
    peak_tau_ms: PositiveFloat = 300.0
    peak_threshold_hz: PositiveFloat = 3.0
    peak_excess_ms: NonNegativeFloat = 100.0
    suppression_sigmas: PositiveFloat = 2.4

    def for_presses(self, press_ms: float) -> Self:
        """Short taps cannot last or gather as much, so those defaults shrink with them."""
        factor = min(press_ms / _FULL_PRESS_MS, 1)
        unset = {"confirm_ms", "confirm_excess_ms", "peak_excess_ms"} - self.model_fields_set
        return self.model_copy(update={name: factor * getattr(self, name) for name in unset})


class ContactDecoder:
    """Decodes one recording, in chunks of any length, with a fixed amount of memory."""

    def __init__(
        self,
        settings: Decoding,
        skin_map: SomatotopicMap,
        dt_ms: float,
        multitouch: bool = False,
        trial: int = 0,
    ) -> None:
        self._dt_ms, self._trial = dt_ms, trial
        positions_mm = skin_map.positions_mm.cpu().double().numpy()
        self._detector: BarycentreDetector | PeakDetector
        if multitouch:
            sigma_mm = float(skin_map.sigma_mm)
            slots, reach_mm = 2 * MOST_CONTACTS, settings.suppression_sigmas * sigma_mm
            excess_ms = settings.peak_excess_ms
            self._detector = PeakDetector(
                positions_mm,
                dt_ms,
                settings.peak_tau_ms,
                settings.peak_threshold_hz,
                sigma_mm,
                reach_mm,
            )
        else:
            slots, reach_mm, excess_ms = 1, math.inf, settings.confirm_excess_ms
            self._detector = BarycentreDetector(
                positions_mm, dt_ms, settings.tau_ms, settings.quantile, settings.threshold_hz
            )
        self._tracker = Tracker(
            slots,
            reach_mm,
            confirm_steps=round(settings.confirm_ms / dt_ms),
            confirm_excess=excess_ms / dt_ms,
            bridge_steps=round(settings.bridge_ms / dt_ms),
            keep=settings.smoothing_per_ms**dt_ms,
        )

    def push(self, step: np.ndarray, neuron: np.ndarray, steps: int) -> list[Contact]:
        """Take the spikes of the next `steps` steps, and return the contacts that ended in them.

        `step` is sorted and counts from the chunk's start.
        """
        spikes = np.ascontiguousarray(step, np.int64), np.ascontiguousarray(neuron, np.int64)
        return self._as_contacts(self._tracker.push(self._detector.push(*spikes, steps)))

    @property
    def touching(self) -> list[Contact]:
        """The contacts in progress, as they stand now."""
        return self._as_contacts(self._tracker.open)

    def _as_contacts(self, tracks: np.ndarray) -> list[Contact]:
        dt_ms = self._dt_ms
        return sorted(
            Contact(self._trial, first * dt_ms / 1000, (last + 1) * dt_ms / 1000, x_mm, y_mm)
            for first, last, *_, x_mm, y_mm in tracks.tolist()
        )
