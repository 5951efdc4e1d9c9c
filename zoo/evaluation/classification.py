"""A classifier's answers on labelled trials, and their metrics."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from zoo.evaluation.psychophysics import clopper_pearson

log = logging.getLogger(__name__)


class ScoredAnswer(NamedTuple):
    trial: int
    label: str
    truth: int  # the label's place in the model's classes, or -1
    answers: Tensor  # the best class after each sample

    @property
    def correct(self) -> bool:
        return int(self.answers[-1]) == self.truth


def unknown_labels(scored: Sequence[ScoredAnswer]) -> str:
    """Return the first few that are not among the model's classes."""
    labels = sorted({each.label for each in scored if each.truth < 0})
    return ", ".join(f"'{label}'" for label in labels[:10])


def summarise(scored: Sequence[ScoredAnswer]) -> dict[str, Any]:
    if unknown := sum(each.truth < 0 for each in scored):
        log.warning(
            "training had no trial of %s, so %d of the %d test trials count as errors",
            *(unknown_labels(scored), unknown, len(scored)),
        )
    trials = Counter(each.label for each in scored)
    right = Counter(each.label for each in scored if each.correct)
    low, high = clopper_pearson(right.total(), len(scored))
    return {
        "accuracy": right.total() / len(scored),
        "accuracy_low": low,
        "accuracy_high": high,
        "balanced_accuracy": sum(right[name] / trials[name] for name in trials) / len(trials),
        "trials": len(scored),
    }
