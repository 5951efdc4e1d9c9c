"""The online decoder: the map's spikes in, contacts out."""

import math
from typing import Annotated, Self

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor

from _somatozoo.settings import Settings
from zoo.readouts.barycentre import BarycentreDetector
from zoo.readouts.following import decays
from zoo.readouts.outputs import Contact
from zoo.readouts.peaks import MOST_CONTACTS, PeakDetector
from zoo.readouts.skin_map import MapDecoder
from zoo.readouts.tracking import Track, Tracker

_FULL_PRESS_MS = 700.0
_LEAST_MOVE_SIGMAS = 0.5
_WINDOW_SIGMAS = 3.0  # in widths of a contact's bump


class Decoding(Settings):
    """A config's `decoder` section. The defaults are the skin paper's, where it gives one."""

    left_out_at_default = ("follow_ms",)

    # The live position of a touch that moves is a mean over this long. Longer is steadier.
    follow_ms: Annotated[float, Field(ge=1, le=1e6)] = 40.0
    tau_ms: PositiveFloat = 100.0  # of the filter that turns spikes into activity
    threshold_hz: PositiveFloat = 0.02  # for the map's mean activity
    sharpness: Annotated[int, Field(ge=1, le=8)] = 1  # the power k of the counts, below
    # The paper's running estimate is the barycentre of the neurons above this quantile.
    quantile: Annotated[float, Field(ge=0, le=1)] = 0.9
    smoothing_per_ms: Annotated[float, Field(ge=0, lt=1)] = 0.9975  # the α of that estimate
    confirm_ms: NonNegativeFloat = 100.0  # for how long the threshold must be exceeded
    # Noise lifts the map over the threshold for a few 100 ms at a time, but never far. So a
    # contact must also gather an excess: as much as twice the threshold for this long.
    confirm_excess_ms: NonNegativeFloat = 1000.0
    bridge_ms: NonNegativeFloat = 250.0  # a shorter gap does not end a contact
    peak_tau_ms: PositiveFloat = 300.0  # as `tau_ms`, for multi-touch
    peak_threshold_hz: PositiveFloat = 3.0  # for a peak of activity to count as a contact
    peak_excess_ms: NonNegativeFloat = 100.0  # as `confirm_excess_ms`, for multi-touch
    # A peak suppresses others within this many bump widths. The paper has 15 mm, for bumps of 6.2.
    suppression_sigmas: PositiveFloat = 2.4

    def for_presses(self, press_ms: float) -> Self:
        """Short taps cannot last or gather as much, so those defaults shrink with them."""
        factor = min(press_ms / _FULL_PRESS_MS, 1)
        unset = {"confirm_ms", "confirm_excess_ms", "peak_excess_ms"} - self.model_fields_set
        return self.model_copy(update={name: factor * getattr(self, name) for name in unset})


def contact_position_mm(
    counts: Tensor, positions_mm: Tensor, sigma_mm: float, sharpness: int
) -> Tensor:
    """Return where a contact lies, [..., 2], from the [..., neuron] spike counts n that it drew.

        centre   = Σ n²·p / Σ n²
        position = Σ nᵏ·g·p / Σ nᵏ·g,   g = exp(−|p − centre|² / 2(3σ)²)

    p is a neuron's place, and σ the width of a contact's bump. Nearly all of the spikes come while
    the skin is pressed, so the few that follow the release hardly count. g removes stray ones.
    """
    x_mm, y_mm = positions_mm.T

    def barycentre_mm(weights: Tensor) -> Tensor:
        return weights @ positions_mm / weights.sum(-1, True)

    centre_mm = barycentre_mm(counts * counts)
    squared_mm2 = (centre_mm[..., :1] - x_mm) ** 2 + (centre_mm[..., 1:] - y_mm) ** 2
    window = (squared_mm2 / (-2 * (_WINDOW_SIGMAS * sigma_mm) ** 2)).clamp(min=-100).exp()
    return barycentre_mm(counts**sharpness * window)


class ContactDecoder(MapDecoder):
    """Decodes one recording, in chunks of any length, with a fixed amount of memory."""

    spike_weight = 1.0  # as evidence that the touch has moved

    def __init__(
        self,
        settings: Decoding,
        positions_mm: np.ndarray,
        sigma_mm: float,
        dt_ms: float,
        multitouch: bool = False,
        trial: int = 0,
    ) -> None:
        super().__init__()
        self._dt_ms, self._trial = dt_ms, trial
        self._map = torch.from_numpy(positions_mm), sigma_mm, settings.sharpness
        # Touches shift each other's bumps a little as they come and go, which is no move.
        self._least_move_mm = _LEAST_MOVE_SIGMAS * sigma_mm * multitouch
        self._detector: BarycentreDetector | PeakDetector
        if multitouch:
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
            positions_mm,
            slots,
            reach_mm,
            confirm_steps=round(settings.confirm_ms / dt_ms),
            confirm_excess=excess_ms / dt_ms,
            bridge_steps=round(settings.bridge_ms / dt_ms),
            keep=settings.smoothing_per_ms**dt_ms,
            decays=decays(settings.follow_ms, dt_ms),
            spike_weight=self.spike_weight,
        )

    def push(self, step: np.ndarray, neuron: np.ndarray, steps: int) -> list[Contact]:
        spikes = np.ascontiguousarray(step, np.int64), np.ascontiguousarray(neuron, np.int64)
        return self._as_contacts(self._tracker.push(self._detector.push(*spikes, steps), *spikes))

    @property
    def touching(self) -> list[Contact]:
        return self._as_contacts(self._tracker.open)

    @property
    def live(self) -> list[Contact]:
        """The contacts in progress, each where its touch is now.

        One that the map no longer shows has its final place. A touch that has gone quiet beside
        one that has not is left out, since it has been lifted or has moved on.
        """
        tracks, now = self._tracker.open, self._tracker.steps - 1
        tracks = [each for each in tracks if each.last_step == now and not each.is_quiet] or tracks
        contacts = []
        for track in tracks:
            shown = track._replace(counts=track.kept_counts) if track.last_step == now else track
            (live,) = self._as_contacts([shown])
            if self._least_move_mm:
                (whole,) = self._as_contacts([track])
                live = whole if math.dist(live[3:], whole[3:]) < self._least_move_mm else live
            contacts.append(live)
        return sorted(contacts)

    @property
    def running_mm(self) -> list[tuple[float, float]]:
        """The paper's running estimate of each contact in progress."""
        return [track.running_mm for track in sorted(self._tracker.open, key=lambda t: t[:2])]

    def _as_contacts(self, tracks: list[Track]) -> list[Contact]:
        contacts, dt_ms = [], self._dt_ms
        for first, last, (x_mm, y_mm), counts, *_ in tracks:
            if counts.any():
                x_mm, y_mm = contact_position_mm(torch.from_numpy(counts), *self._map).tolist()
            contacts.append(
                Contact(self._trial, first * dt_ms / 1000, (last + 1) * dt_ms / 1000, x_mm, y_mm)
            )
        return sorted(contacts)
