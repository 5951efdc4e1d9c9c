"""The artificial afferent's firing over simulated gratings, and what an observer makes of it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from _somatozoo.errors import InputError
from zoo.evaluation.batches import Batch, batch_rate_hz, unpadded
from zoo.evaluation.bursts import firing
from zoo.evaluation.psychophysics import Observer, r_squared
from zoo.models import SpikingModel


class Responses(NamedTuple):
    """To simulated gratings. Each array is [trial, slide]."""

    periods_mm: np.ndarray
    inter_burst_interval_s: np.ndarray
    spikes_per_burst: np.ndarray
    rate_hz: np.ndarray
    times_s: list[np.ndarray]  # each trial's spikes

    @property
    def truth(self) -> np.ndarray:
        """For pairs: 1 if the first half is coarser, −1 if it is finer, and else 0."""
        return np.sign(first_minus_second(self.periods_mm)).astype(int)


def first_minus_second(values: np.ndarray) -> np.ndarray:
    return values[:, 0] - values[:, 1]


def respond(model: SpikingModel, batches: Iterable[Batch]) -> Responses:
    """Return the firing of a model of one neuron in each slide of these trials."""
    periods_mm, firings, trains = [], [], []
    for batch in batches:
        if "periods_mm" not in batch:
            raise InputError("the afferent is measured on gratings_sim, whose periods are known")
        periods_mm += batch["periods_mm"].tolist()
        for signals, slides_s in zip(unpadded(batch), batch["slides_s"].tolist(), strict=True):
            spikes = model.stream(batch_rate_hz(batch)).push(signals)
            trains.append(np.array([spike.time_s for spike in spikes]))
            firings.append([firing(trains[-1], *window_s) for window_s in slides_s])
    intervals_s, spikes_per_burst, rates_hz = np.moveaxis(np.array(firings), 2, 0)
    return Responses(np.array(periods_mm), intervals_s, spikes_per_burst, rates_hz, trains)


def discrimination(responses: Responses, observer: Observer, seed: int) -> dict[str, float]:
    """Return how well spike timing and rate tell the halves of each pair apart."""
    if responses.periods_mm.shape[1] != 2:
        raise InputError("the afferent is measured on pairs: --data.simulator.protocol pairs")
    timing, rate = responses.inter_burst_interval_s, responses.rate_hz
    steps_mm = first_minus_second(responses.periods_mm)
    return {
        "accuracy": float(np.mean(observer.answers(timing, seed) == responses.truth)),
        "rate_observer_accuracy": float(np.mean(observer.answers(rate, seed) == responses.truth)),
        "interval_r_squared": r_squared(steps_mm, first_minus_second(timing)),
        "rate_r_squared": r_squared(steps_mm, first_minus_second(rate)),
        "trials": len(steps_mm),
    }
