"""From a position at each step to contacts with a start, an end and the spikes that they drew."""

import math
from typing import NamedTuple

import numpy as np

from zoo.kernels.interface import kernel

TRACK = np.dtype(
    [
        ("first_step", np.int64),
        ("last_step", np.int64),
        ("confirmed", np.bool_),
        ("ended", np.bool_),
        ("excess", np.float64),  # the sum over steps of (activity / threshold − 1)
        ("weight", np.float64),  # the moving average of ones; 0 marks a free slot
        ("x_mm", np.float64),
        ("y_mm", np.float64),
    ]
)


class Track(NamedTuple):
    first_step: int
    last_step: int
    running_mm: tuple[float, float]
    counts: np.ndarray  # [neuron]


class Tracker:
    """A detection joins the nearest track within `reach_mm`, or starts one.

    A track becomes a contact once it has lasted `confirm_steps` without a break
    and gathered `confirm_excess`. It then survives breaks shorter than
    `bridge_steps`. Its running estimate is the unbiased exponential moving average of
    its detections. A spike counts for the nearest track in reach.
    """

    def __init__(
        self,
        positions_mm: np.ndarray,
        slots: int,
        reach_mm: float,
        confirm_steps: int,
        confirm_excess: float,
        bridge_steps: int,
        keep: float,
    ) -> None:
        self._positions_mm = positions_mm
        self._tracks, self._counts = np.zeros(slots, TRACK), np.zeros((slots, len(positions_mm)))
        self._constants = (reach_mm, confirm_steps, confirm_excess, bridge_steps, keep)
        self.steps = 0

    @property
    def open(self) -> list[Track]:
        """The contacts that have not ended yet."""
        return self._marked("confirmed")

    def push(self, found: np.ndarray, step: np.ndarray, neuron: np.ndarray) -> list[Track]:
        """Take detections and the map's spikes, and return the contacts that ended.

        `found` is [step, detection, (x, y, activity / threshold)], with NaN where there is none.
        """
        state, ended, row = (self._tracks, self._counts, self._positions_mm), [], 0
        while row < len(found):
            later = np.searchsorted(step, row)
            row = _track(
                *state, found, row, self.steps, step[later:], neuron[later:], *self._constants
            )
            if (done := self._tracks["ended"].copy()).any():
                ended += self._marked("ended")
                self._tracks[done], self._counts[done] = 0, 0
        self.steps += len(found)
        return ended

    def _marked(self, field: str) -> list[Track]:
        slots = self._tracks[field]
        return [
            Track(first, last, (x_mm, y_mm), counts)
            for (first, last, *_, x_mm, y_mm), counts in zip(
                self._tracks[slots].tolist(), self._counts[slots], strict=True
            )
        ]


@kernel(_nrt=False)
def _slot_for(tracks: np.ndarray, x_mm: float, y_mm: float, reach_mm: float) -> int:
    """The nearest track in reach, or else a free slot, or else -1."""
    nearest, free = -1, -1
    for k in range(len(tracks)):
        distance_mm = math.sqrt((tracks[k].x_mm - x_mm) ** 2 + (tracks[k].y_mm - y_mm) ** 2)
        if tracks[k].weight == 0:
            free = k
        elif distance_mm < reach_mm:
            nearest, reach_mm = k, distance_mm
    return free if nearest < 0 else nearest


@kernel(_nrt=False)
def _track(
    tracks: np.ndarray,
    counts: np.ndarray,
    positions_mm: np.ndarray,
    found: np.ndarray,
    first_row: int,
    first_step: int,
    spike_step: np.ndarray,
    spike_neuron: np.ndarray,
    reach_mm: float,
    confirm_steps: int,
    confirm_excess: float,
    bridge_steps: int,
    keep: float,
) -> int:
    """Goes on until a contact has ended, and returns the next row."""
    spike = 0
    for row in range(first_row, len(found)):
        step, any_ended = first_step + row, False
        for k in range(found.shape[1]):
            x_mm, y_mm = found[row, k, 0], found[row, k, 1]
            if math.isnan(x_mm):
                break
            slot = _slot_for(tracks, x_mm, y_mm, reach_mm)
            if slot < 0 or (tracks[slot].weight and tracks[slot].last_step == step):
                continue
            track = tracks[slot]
            if track.weight == 0:
                track.first_step, track.x_mm, track.y_mm = step, x_mm, y_mm
            track.last_step = step
            track.excess += found[row, k, 2] - 1
            if step - track.first_step + 1 >= confirm_steps and track.excess >= confirm_excess:
                track.confirmed = True
            track.weight = keep * track.weight + (1 - keep)
            track.x_mm += (1 - keep) / track.weight * (x_mm - track.x_mm)
            track.y_mm += (1 - keep) / track.weight * (y_mm - track.y_mm)

        while spike < len(spike_step) and spike_step[spike] == row:
            neuron, spike = spike_neuron[spike], spike + 1
            slot = _slot_for(tracks, positions_mm[neuron, 0], positions_mm[neuron, 1], reach_mm)
            if slot >= 0 and tracks[slot].weight:
                counts[slot, neuron] += 1
        for slot in range(len(tracks)):
            track = tracks[slot]
            if not track.weight or track.last_step == step:
                continue
            if not track.confirmed:
                track.weight, track.excess = 0.0, 0.0
                for neuron in range(counts.shape[1]):
                    counts[slot, neuron] = 0
            elif step - track.last_step >= bridge_steps:
                track.ended = any_ended = True
        if any_ended:
            return row + 1
    return len(found)
