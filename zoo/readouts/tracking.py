"""From a position at each step to contacts with a start, an end and the spikes that they drew."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from zoo.kernels.interface import kernel
from zoo.readouts.following import KEPT, QUICK, SLOW, SLOW_WINDOW, place_moments, thin

_QUIET = 0.15  # of its rate in the slow window, a contact keeps less than this in the quick one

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
        ("has_moved", np.bool_),
        ("latest_x_mm", np.float64),  # of the spikes in the quick window
        ("latest_y_mm", np.float64),
    ]
)


class Track(NamedTuple):
    first_step: int
    last_step: int
    running_mm: tuple[float, float]
    counts: np.ndarray  # [neuron]
    kept_counts: np.ndarray  # those since the touch last moved
    is_quiet: bool  # its spikes have all but stopped


class Tracker:
    """A detection joins the nearest track within `reach_mm`, or starts one.

    A track becomes a contact once it has lasted `confirm_steps` without a break
    and gathered `confirm_excess`. It then survives breaks shorter than
    `bridge_steps`. Its running estimate is the unbiased exponential moving average of
    its detections. A spike counts for the nearest track in reach.

    `decays` are those of the windows in `following`, in which a spike counts as `spike_weight`.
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
        decays: tuple[float, float],
        spike_weight: float = 1.0,
    ) -> None:
        self._positions_mm = positions_mm
        self._tracks, self._counts = np.zeros(slots, TRACK), np.zeros((slots, len(positions_mm)))
        self._kept, self._moments = np.zeros_like(self._counts), np.zeros((slots, 3, 4))
        self._of_a_spike = spike_weight * place_moments(torch.from_numpy(positions_mm)).numpy()
        self._constants = (reach_mm, confirm_steps, confirm_excess, bridge_steps, keep, *decays)
        self.steps = 0

    @property
    def open(self) -> list[Track]:
        """The contacts that have not ended yet."""
        return self._marked("confirmed")

    def push(self, found: np.ndarray, step: np.ndarray, neuron: np.ndarray) -> list[Track]:
        """Take detections and the map's spikes, and return the contacts that ended.

        `found` is [step, detection, (x, y, activity / threshold)], with NaN where there is none.
        """
        sums, ended, row = (self._tracks, self._counts, self._kept, self._moments), [], 0
        state = (*sums, self._positions_mm, self._of_a_spike)
        while row < len(found):
            later = np.searchsorted(step, row)
            row = _track(
                *state, found, row, self.steps, step[later:], neuron[later:], *self._constants
            )
            if (done := self._tracks["ended"].copy()).any():
                ended += self._marked("ended")
                for each in sums:
                    each[done] = 0
        self.steps += len(found)
        return ended

    def _marked(self, field: str) -> list[Track]:
        marked = []
        for slot in np.flatnonzero(self._tracks[field]).tolist():
            first, last, *_, x_mm, y_mm, _, _, _ = self._tracks[slot].tolist()
            _, quick, slow = self._moments[slot, :, 0].tolist()
            counts = self._counts[slot].copy(), self._kept[slot].copy()
            is_quiet = SLOW_WINDOW * quick < _QUIET * slow
            marked.append(Track(first, last, (x_mm, y_mm), *counts, is_quiet))
        return marked


@kernel(_nrt=False)
def _slot_for(tracks: np.ndarray, x_mm: float, y_mm: float, reach_mm: float) -> int:
    """The nearest track in reach, or else a free slot, or else -1."""
    nearest, free = -1, -1
    for k in range(len(tracks)):
        distance_mm = math.sqrt((tracks[k].x_mm - x_mm) ** 2 + (tracks[k].y_mm - y_mm) ** 2)
        if tracks[k].has_moved:  # the running estimate trails behind a touch that slides
            away_mm = tracks[k].latest_x_mm - x_mm, tracks[k].latest_y_mm - y_mm
            distance_mm = min(distance_mm, math.sqrt(away_mm[0] ** 2 + away_mm[1] ** 2))
        if tracks[k].weight == 0:
            free = k
        elif distance_mm < reach_mm:
            nearest, reach_mm = k, distance_mm
    return free if nearest < 0 else nearest


@kernel(_nrt=False)
def _follow(track: Any, moments: np.ndarray, kept: np.ndarray, origin_mm: np.ndarray) -> None:
    for window in (QUICK, SLOW):
        if thin(moments, kept, window):
            track.has_moved = True
    if moments[QUICK, 0] > 1e-9:
        track.latest_x_mm = origin_mm[0] + moments[QUICK, 1] / moments[QUICK, 0]
        track.latest_y_mm = origin_mm[1] + moments[QUICK, 2] / moments[QUICK, 0]


@kernel(_nrt=False)
def _track(
    tracks: np.ndarray,
    counts: np.ndarray,
    kept: np.ndarray,
    moments: np.ndarray,
    positions_mm: np.ndarray,
    of_a_spike: np.ndarray,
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
    quick_decay: float,
    slow_decay: float,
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

        for slot in range(len(tracks)):
            for k in range(4):
                moments[slot, QUICK, k] *= quick_decay
                moments[slot, SLOW, k] *= slow_decay
        while spike < len(spike_step) and spike_step[spike] == row:
            neuron, spike = spike_neuron[spike], spike + 1
            slot = _slot_for(tracks, positions_mm[neuron, 0], positions_mm[neuron, 1], reach_mm)
            if slot >= 0 and tracks[slot].weight:
                counts[slot, neuron] += 1
                kept[slot, neuron] += 1
                for window in (KEPT, QUICK, SLOW):
                    for k in range(4):
                        moments[slot, window, k] += of_a_spike[neuron, k]
        for slot in range(len(tracks)):
            track = tracks[slot]
            if not track.weight:
                continue
            _follow(track, moments[slot], kept[slot], positions_mm[0])
            if track.last_step == step:
                continue
            if not track.confirmed:
                track.weight, track.excess, track.has_moved = 0.0, 0.0, False
                for neuron in range(counts.shape[1]):
                    counts[slot, neuron] = kept[slot, neuron] = 0
                moments[slot].fill(0)
            elif step - track.last_step >= bridge_steps:
                track.ended = any_ended = True
        if any_ended:
            return row + 1
    return len(found)
