"""Sampling rates: the one that a file and its user state, and the one that joined files share."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from _somatozoo.errors import InputError

log = logging.getLogger(__name__)

SAME_RATE = 0.05  # clocks of one set of recordings differ by this, beyond two samples' worth
_MOST_RESAMPLING = 20  # a larger factor between two rates is a mistaken unit of time


def agreed_rate(in_file_hz: float | None, given_hz: float | None) -> float | None:
    """The sampling rate. If both the file and the user state one, they must agree."""
    for rate_hz in (in_file_hz, given_hz):
        if rate_hz is not None and not 0 < rate_hz < math.inf:
            raise InputError(f"the sampling rate must be a positive number, not {rate_hz:g}")
    if in_file_hz and given_hz and not math.isclose(in_file_hz, given_hz, rel_tol=0.02):
        raise InputError(f"the file's own rate is {in_file_hz:g} Hz, not {given_hz:g} Hz")
    return given_hz or in_file_hz


def common_rate(
    rates_hz: Sequence[float | None],
    samples: Sequence[int],
    names: Sequence[str],
    tolerance: float = SAME_RATE,
) -> tuple[float | None, list[float]]:
    """For joining files: the usual rate, and by what factor each is to be `resampled`."""
    stated = sorted(rate_hz for rate_hz in rates_hz if rate_hz)
    if not stated:
        return None, [1.0] * len(names)
    usual_hz, factors = stated[len(stated) // 2], []
    for rate_hz, count, name in zip(rates_hz, samples, names, strict=True):
        factor = usual_hz / (rate_hz or usual_hz)
        if abs(1 / factor - 1) <= tolerance + 2 / count:
            factors.append(1.0)
            continue
        found = f"{name}: its rate is {rate_hz:g} Hz, where {usual_hz:g} Hz is usual"
        if not 1 / _MOST_RESAMPLING <= factor <= _MOST_RESAMPLING:
            raise InputError(f"{found}. Is its time in another unit?")
        log.warning("%s; it is resampled, by taking the newest sample", found)
        factors.append(factor)
    return usual_hz, factors


def resampled_length(samples: int, factor: float) -> int:
    return math.ceil(samples * factor - 1e-9)


def resampled(values: np.ndarray, factor: float) -> np.ndarray:
    """[time, ...] at `factor` times its rate. As in the models, each takes the newest sample."""
    if factor == 1:
        return values
    newest = np.arange(resampled_length(len(values), factor)) / factor + 1e-9
    return values[np.minimum(newest.astype(int), len(values) - 1)]
