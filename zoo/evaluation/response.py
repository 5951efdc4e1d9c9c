"""How long a model takes from a change in its signals to a right answer, and to compute it.

A response time is in the signals' own time, and so is the same on any computer.

`response_ms` is the median over the trials, and is left out if most never get a right answer. The
computing time is kept out of the metrics, which repeat exactly.

- Positions: from the press's onset, until the live position is within 5 % of the map's diagonal.
- Classes: from the trial's start, until the answer is right and stays so.
- One value a trial: until it stays within a tenth of the targets' s.d. of its last answer.
- Force, and values over time: from a cut between the least and the greatest truth, until nine
  tenths of that step are made.
"""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from _somatozoo.events import Events
from zoo.models import SpikingModel, Stream

NEAR = 0.1  # of a change in a real value: an estimate this close to where it settles is right
_STEP_S = 2.0  # of signal, before and after a made-up step
_PUSH_S, _TIMED_S = 0.01, 2.0


def median_response(times_ms: Iterable[float]) -> dict[str, float]:
    """Return `response_ms`, if most of the trials that were timed ever get a right answer."""
    timed_ms = [each for each in times_ms if not np.isnan(each)]
    median_ms = float(np.median(timed_ms)) if timed_ms else np.inf
    return {"response_ms": round(median_ms, 6)} if median_ms < np.inf else {}


def right_from_ms(is_right: Any, bin_ms: float) -> float:
    """Return the time from which the answer after each bin is right and stays so."""
    wrong = np.flatnonzero(~np.asarray(is_right))
    return (wrong.max(initial=-1) + 2) * bin_ms if is_right[-1] else np.inf


def step_response_ms(
    model: SpikingModel, signals: Any, rate_hz: float, truth: np.ndarray, **options: Any
) -> float:
    """Cut [time, channel] signals from where a true value is least to where it is greatest.

    `truth` [moment, k] is spread evenly over them. Return the time until the estimate is within a
    tenth of that step of what it is there without the cut, or NaN if they show no step.
    """
    column, samples = int(np.ptp(truth, axis=0).argmax()), len(signals)
    span = min(round(_STEP_S * rate_hz), samples // 4)
    places = np.arange(1, len(truth) + 1) * samples // len(truth)
    values = np.where((places >= span) & (places <= samples - span), truth[:, column], np.nan)
    if span < 2 or np.isnan(values).all() or np.nanmin(values) == np.nanmax(values):
        return np.nan
    low, high = places[np.nanargmin(values)], places[np.nanargmax(values)]
    before: list[np.ndarray] = []
    after: list[np.ndarray] = []
    for start in (low, high):
        stream = Stream(model, rate_hz, check_range=False, **options)
        for estimates, part in (
            (before, signals[start - span : start]),
            (after, signals[high : high + span]),
        ):
            stream.push(part)
            estimates.append(stream.estimates[:, column].numpy())
    if not (len(before[0]) and len(after[0]) and (step := abs(before[1][-1] - before[0][-1]))):
        return np.nan
    near = np.flatnonzero(np.abs(after[0] - after[1]) <= NEAR * step)
    return (near[0] + 1) * model.readout.bin_ms if len(near) else np.inf


def computing_ms_per_s(model: SpikingModel, signals: Any, rate_hz: float) -> float:
    """Return the CPU time that a second of these signals takes, pushed every 10 ms."""
    if isinstance(signals, Events):
        signals = signals.counts(rate_hz, signals.bins(rate_hz))
    rate_hz = 1 / _PUSH_S if len(signals) == 1 else rate_hz
    samples, size = max(round(_TIMED_S * rate_hz), 2), max(round(_PUSH_S * rate_hz), 1)
    signals = torch.as_tensor(signals)[(len(signals) // 4 + torch.arange(samples)) % len(signals)]
    stream = Stream(model, rate_hz, check_range=False)
    stream.push(signals)  # which loads the kernels
    began = time.process_time()
    for chunk in signals.split(size):
        stream.push(chunk)
    return 1000 * (time.process_time() - began) * rate_hz / samples
