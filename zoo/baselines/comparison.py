"""Whether a difference between our model and the baseline is more than noise."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zoo.baselines.problems import Problem

_DRAWS = 2000
LEAST_GROUPS = 5  # with fewer, the groups are too few to judge by


class Comparison(NamedTuple):
    """Each interval holds 95 %. The difference is ours less the baseline's."""

    ours: float
    ours_low: float
    ours_high: float
    baseline: float
    low: float
    high: float

    @property
    def difference(self) -> float:
        return self.ours - self.baseline

    def winner(self, higher_is_better: bool) -> str:
        if self.low <= 0 <= self.high:
            return "tie"
        return "spiking" if (self.difference > 0) == higher_is_better else "baseline"

    def summary(self, problem: Problem, baseline: str) -> dict[str, Any]:
        """Return it as metrics.json has it."""
        return {
            "metric": problem.metric,
            "winner": self.winner(problem.higher_is_better),
            "difference": self.difference,
            "difference_low": self.low,
            "difference_high": self.high,
            "sentence": self.sentence(problem, baseline),
        }

    def sentence(self, problem: Problem, baseline: str) -> str:
        """Return who won and by how much, in plain words."""
        percent, words = "%" in problem.words.partition("}")[0], problem.words
        unit = " points" if percent else words.partition("}")[2]
        by, low, high = (
            f"{each * (100 if percent else 1):.2g}"
            for each in (abs(self.difference), self.low, self.high)
        )
        verdict = {
            "tie": f"It is a tie: the difference of {by}{unit} is within the noise.",
            "spiking": f"The spiking network wins by {by}{unit}.",
            "baseline": f"The baseline wins by {by}{unit}.",
        }[self.winner(problem.higher_is_better)]
        theirs = words[words.index("{") :].format(self.baseline)
        return (
            f"{verdict} The network has {words.format(self.ours)}, and the baseline ({baseline}) "
            f"{theirs}. The 95 % interval of the difference is {low} to {high}{unit}."
        )


def compare(
    problem: Problem,
    ours: np.ndarray,
    theirs: np.ndarray,
    metrics: tuple[float, float],
    groups: Sequence[str] | np.ndarray | None = None,
) -> Comparison:
    """Compare two [seed, piece] arrays of scores, whose metrics are given, by a paired bootstrap.

    Each draw takes seeds and pieces of test data anew, or whole groups where there are enough.
    """
    random, (seeds, pieces) = np.random.default_rng(0), ours.shape
    names = np.arange(pieces) if groups is None or len(set(groups)) < LEAST_GROUPS else groups
    order, sizes = np.argsort(names, kind="stable"), np.unique(names, return_counts=True)[1]
    starts, draws = np.cumsum(sizes) - sizes, []
    for _ in range(_DRAWS):
        drawn = random.integers(len(sizes), size=len(sizes))
        ends = np.cumsum(sizes[drawn])
        columns = order[
            np.repeat(starts[drawn] - ends + sizes[drawn], sizes[drawn]) + np.arange(ends[-1])
        ]
        rows = random.integers(seeds, size=seeds)
        draws.append([problem.statistic(each[rows][:, columns]).mean() for each in (ours, theirs)])
    # About the metrics as they are reported, which may weigh the pieces a little otherwise.
    shifts = np.array(metrics) - [problem.statistic(each).mean() for each in (ours, theirs)]
    own, other = (np.array(draws) + shifts).T
    bounds = [np.quantile(each, [0.025, 0.975]).round(12).tolist() for each in (own, own - other)]
    return Comparison(metrics[0], *bounds[0], metrics[1], *bounds[1])  # type: ignore[call-arg]
