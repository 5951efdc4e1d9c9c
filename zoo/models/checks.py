"""Refuse signals that a model cannot take, or that would pass for a sensor at rest."""

import logging
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.encoders import Encoder

log = logging.getLogger(__name__)

# These two are fractions of the training signals' size.
_FAINT = 0.01
_QUIETEST_SENSOR = 1e-5  # the real forearm skin's noise is 10 times this or more
_CLEAR_EVENT = 15  # times the noise; white noise alone spans up to 10


def alike(centre: Tensor, size: Tensor, other_centre: Tensor, other_size: Tensor) -> bool:
    """Return whether two sets of values overlap, and their sizes differ at most fourfold."""
    larger, smaller = torch.maximum(size, other_size), torch.minimum(size, other_size)
    return bool((larger <= 4 * smaller).all() and ((centre - other_centre).abs() <= larger).all())


def check_channels(signals: Tensor, encoder: Encoder) -> None:
    """Refuse [..., time, channel] signals of another width."""
    (time, found), channels = signals.shape[-2:], encoder.channels
    if found != channels:
        taken = f"{channels} {encoder.channel_word}"
        hint = " Are time and channel swapped?" * (time == channels)
        raise InputError(f"there are {found} channels, but the model takes {taken}.{hint}")


def check_finite(signals: Tensor, first_sample: int) -> None:
    """Refuse NaN and infinity, which a neuron would take for silence."""
    if not (finite := signals.isfinite()).all():
        *_, sample, channel = (~finite).nonzero()[0].tolist()
        raise InputError(
            f"sample {first_sample + sample}, channel {channel} (from 0) is NaN or infinite"
        )


def check_strength(
    encoder: Encoder, trials: Iterable[Any], removes_offset: bool, may_rest: bool = True
) -> None:
    """Notice [time, channel] trials that are all too small by a unit's factor.

    A scaled-down press is as small as the noise of a skin at rest. But its own noise is scaled
    down too, and it stands clear of that: such signals are refused. Other faint ones get a
    warning, unless the sensor `may_rest`.
    """
    if not encoder.is_fitted:
        return
    usual = max(float(encoder.largest), float(encoder.baseline.abs().max()))
    peak, scaled_down = 0.0, False
    for trial in trials:
        signals = torch.as_tensor(trial).cpu().double()
        signals = signals - signals[:1] if removes_offset else signals
        own = float(signals.abs().max()) if signals.numel() else 0.0
        if not own < _FAINT * usual:
            return
        peak, scaled_down = max(peak, own), scaled_down or _has_a_tiny_event(signals, usual)
    found = (
        f"the signals stay within {peak:.3g}, and the model's training signals reach {usual:.3g}"
    )
    question = "Is the unit another (µm for nm, V for mV)?"
    if scaled_down:
        raise InputError(f"{found}; yet they rise clear of their own noise. {question}")
    if peak and may_rest:
        log.info("%s, so they are taken for rest", found)
    elif peak:
        log.warning("%s. %s", found, question)


def _has_a_tiny_event(signals: Tensor, usual: float) -> bool:
    steps = signals.diff(dim=0).abs()
    if not steps.any():
        return False
    # A coarse converter at rest seldom moves, and then by one level.
    noise = max(float(steps.mean()), float(steps[steps > 0].min()))
    swing = float((signals.amax(0) - signals.amin(0)).max())
    return noise < _QUIETEST_SENSOR * usual and swing > _CLEAR_EVENT * noise
