"""Check the arrays that a user hands to a texture model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.models.inputs import as_signals


def as_samples(signals: ArrayLike | Tensor, channels: int) -> Tensor:
    """[time, channel] in float64 on the CPU. A single sample may be [channel]."""
    samples = as_signals(signals).cpu().double()
    if samples.ndim == 1 and (channels == 1 or len(samples) in (0, channels)):
        samples = samples.reshape(-1, channels)
    if samples.ndim != 2:
        raise InputError(f"signals must be [time, {channels}], not {list(samples.shape)}")
    if samples.shape[1] != channels:
        hint = " Are time and channel swapped?" * (len(samples) == channels)
        raise InputError(
            f"there are {samples.shape[1]} channels, but the model takes {channels}.{hint}"
        )
    if not samples.isfinite().all():
        sample, channel = (~samples.isfinite()).nonzero()[0].tolist()
        raise InputError(f"sample {sample}, channel {channel} (from 0) is NaN or infinite")
    return samples


def as_recording(signals: Any, rate_hz: float | None) -> dict[str, Any]:
    """From one trial [time, channel], or several: an array, or a list of unequal ones."""
    try:
        several = np.ndim(signals[0]) == 2
    except (TypeError, ValueError, IndexError, KeyError):
        several = False
    return {"trials": signals if several else [signals], "rate_hz": rate_hz}


def unpadded(batch: Mapping[str, Tensor]) -> list[Tensor]:
    return [
        each[:length]
        for each, length in zip(batch["signals"], batch["length"].tolist(), strict=True)
    ]
