"""Estimates of real values beside the truth, and their metrics.

`rmse` and `r2` pool the squared errors over all targets, in their own unit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zoo.evaluation.response import median_response

SPIKING, BASELINE = "spiking", "baseline"


class ScoredEstimates(NamedTuple):
    """One trial. With one answer for the whole of it, there is one moment."""

    trial: int
    times_s: np.ndarray  # [moment]
    truth: np.ndarray  # [moment, k]
    scored: np.ndarray  # [moment]: those that belong to this part of the split
    estimates: dict[str, np.ndarray]  # [moment, k], by SPIKING and by each baseline
    response_ms: float = np.nan  # NaN if it was not timed

    def rmse(self, method: str = SPIKING) -> np.ndarray:
        """Return each target's root mean squared error, [k]."""
        return np.sqrt(np.square(self.estimates[method] - self.truth)[self.scored].mean(0))


def errors(scored: Sequence[ScoredEstimates], method: str = SPIKING) -> np.ndarray:
    """Return the root mean squared errors, [trial, k]."""
    return np.array([each.rmse(method) for each in scored])


def summarise(scored: Sequence[ScoredEstimates]) -> dict[str, float]:
    """Return `rmse` and `r2`, with the squared errors pooled over trials, moments and targets."""
    truth = np.concatenate([each.truth[each.scored] for each in scored])
    estimates = np.concatenate([each.estimates[SPIKING][each.scored] for each in scored])
    squared, variance = np.square(estimates - truth).mean(), truth.var(0).mean()
    explained = float(1 - squared / variance) if variance else 0.0
    response = median_response(each.response_ms for each in scored)
    return {"rmse": float(squared**0.5), "r2": explained, **response, "trials": len(scored)}
