"""From a position at each step to contacts with a start, an end and a smoothed position."""

import math

import numpy as np

from zoo.kernels.interface import kernel

TRACK = np.dtype(
    [
        ("first_step", np.int64),
        ("last_step", np.int64),
        ("confirmed", np.bool_),
        ("excess", np.float64),  # the sum over steps of (activity / threshold − 1)
        ("weight", np.float64),  # the moving average of ones; 0 marks a free slot
        ("x_mm", np.float64),
        ("y_mm", np.float64),
    ]
)


class Tracker:
    """A detection joins the nearest track within `reach_mm`, or starts one.

    A track becomes a contact once it has lasted `confirm_steps` without a break
    and gathered `confirm_excess`. It then survives breaks shorter than
    `bridge_steps`. Its position is the unbiased exponential moving average of
    its detections.
    """

    def __init__(
        self,
        slots: int,
        reach_mm: float,
        confirm_steps: int,
        confirm_excess: float,
        bridge_steps: int,
        keep: float,
    ) -> None:
        self._tracks = np.zeros(slots, TRACK)
        self._constants = (reach_mm, confirm_steps, confirm_excess, bridge_steps, keep)
        self._shortest_steps = max(confirm_steps, 1) + bridge_steps
        self.steps = 0

    @property
    def open(self) -> np.ndarray:
        """The contacts that have not ended yet."""
        return self._tracks[self._tracks["confirmed"]]

    def push(self, found: np.ndarray) -> np.ndarray:
        """Take [step, detection, (x, y, activity / threshold)]; return the contacts that ended.

        NaN stands where there is no detection.
        """
        ended = np.empty(len(self._tracks) * (len(found) // self._shortest_steps + 1), TRACK)
        count = _track(self._tracks, found, self.steps, ended, *self._constants)
        self.steps += len(found)
        return ended[:count]


@kernel(_nrt=False)
def _slot_for(tracks: np.ndarray, x_mm: float, y_mm: float, step: int, reach_mm: float) -> int:
    """The nearest track in reach, or else a free slot; -1 if it has a detection already."""
    nearest, free = -1, -1
    for k in range(len(tracks)):
        distance_mm = math.sqrt((tracks[k].x_mm - x_mm) ** 2 + (tracks[k].y_mm - y_mm) ** 2)
        if tracks[k].weight == 0:
            free = k
        elif distance_mm < reach_mm:
            nearest, reach_mm = k, distance_mm
    if nearest < 0:
        return free
    return -1 if tracks[nearest].last_step == step else nearest


@kernel(_nrt=False)
def _track(
    tracks: np.ndarray,
    found: np.ndarray,
    first_step: int,
    ended: np.ndarray,
    reach_mm: float,
    confirm_steps: int,
    confirm_excess: float,
    bridge_steps: int,
    keep: float,
) -> int:
    count = 0
    for row in range(len(found)):
        step = first_step + row
        for k in range(found.shape[1]):
            x_mm, y_mm = found[row, k, 0], found[row, k, 1]
            if math.isnan(x_mm):
                break
            slot = _slot_for(tracks, x_mm, y_mm, step, reach_mm)
            if slot < 0:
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

        for track in tracks:
            unseen_steps = step - track.last_step
            if (
                track.weight
                and unseen_steps
                and (not track.confirmed or unseen_steps >= bridge_steps)
            ):
                if track.confirmed:
                    ended[count] = track
                    count += 1
                track.weight, track.excess, track.confirmed = 0.0, 0.0, False
    return count
