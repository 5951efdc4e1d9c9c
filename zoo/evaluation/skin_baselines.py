"""Localisers without spikes, to set a model's error against.

They are given each press's mean signals, so unlike the models they need not detect the contact.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

_MOST_TRAINING_PRESSES = 20_000


class PressMeans(NamedTuple):
    signals: np.ndarray  # [press, channel]
    positions_mm: np.ndarray  # [press, 2], of the first contact


def press_means(batches: Iterable[Mapping[str, Tensor]], most: int | None = None) -> PressMeans:
    signals, positions_mm, count = [], [], 0
    for batch in batches:
        load = batch["load"]
        pressed = (load >= 0.5 * load.amax(1, keepdim=True)).double()[..., None]
        signals.append(((batch["signals"] * pressed).sum(1) / pressed.sum(1)).numpy())
        positions_mm.append(batch["positions_mm"][:, 0].double().numpy())
        count += len(load)
        if most and count >= most:
            break
    return PressMeans(np.concatenate(signals), np.concatenate(positions_mm))


def weighted_centroid(departures: np.ndarray, sensors_mm: np.ndarray) -> np.ndarray:
    """The sensors' mean position, weighted by the size of each one's response."""
    weights = np.abs(departures) + np.finfo(float).tiny
    return weights @ sensors_mm / weights.sum(1, keepdims=True)


def sensor_positions_mm(data: Any, rest: np.ndarray) -> np.ndarray:
    """As the data states them, or else where each channel responds most in training."""
    if (stated_mm := data.context()["sensor_positions_mm"]) is not None:
        return stated_mm
    train = press_means(data.first_epoch(), _MOST_TRAINING_PRESSES)
    return weighted_centroid((train.signals - rest).T ** 2, train.positions_mm)
