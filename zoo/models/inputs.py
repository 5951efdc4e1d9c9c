"""Check the arrays that a user hands to a model of any family."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from _somatozoo.errors import InputError


def as_signals(values: ArrayLike | Tensor, what: str = "signals") -> Tensor:
    """A tensor as it is, and anything else in float64."""
    refusal = InputError(f"{what} must be a rectangular array of real numbers")
    if isinstance(values, Tensor):
        if values.is_complex():
            raise refusal
        return values.detach()
    try:
        if not np.iscomplexobj(values):  # NumPy would drop the imaginary parts
            return torch.from_numpy(np.array(values, dtype=float, order="C"))
    except (TypeError, ValueError):
        pass
    raise refusal


def as_trials(signals: Tensor) -> Tensor:
    """[trial, time, channel], from that or from one recording."""
    if signals.ndim not in (2, 3) or not signals.numel():
        raise InputError(
            f"signals must be [time, channel] and not empty, not {list(signals.shape)}"
        )
    return signals if signals.ndim == 3 else signals[None]


def required_rate(rate_hz: float | None) -> float:
    if rate_hz is None:
        raise InputError("the sampling rate is missing; give it with --rate-hz or rate_hz=")
    return rate_hz


def read_chunk(
    chunk: ArrayLike | Tensor, channels: int, removes_offset: bool, offset: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """A chunk as [time, channel], and the stream's first sample if that is subtracted from it.

    The stream keeps the new offset only once the chunk has passed its model's checks.
    """
    signals = as_signals(chunk)
    if signals.ndim not in (1, 2):
        raise InputError(f"a chunk must be [time, channel]; it is {list(signals.shape)}")
    signals = torch.atleast_2d(signals)
    if removes_offset and len(signals) and signals.shape[1] == channels:
        offset = signals[0].double().clone() if offset is None else offset
        signals = signals - offset
    return signals, offset
