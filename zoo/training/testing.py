"""What follows a training: its test metrics, the conventional model beside it, and its cost."""

import itertools
import logging
from typing import Any, NamedTuple

from zoo.baselines import Baseline, best_baseline, compare
from zoo.evaluation.cost import cost_of
from zoo.tasks import Task

log = logging.getLogger(__name__)

_TRIALS_FOR_COST = 32  # spread over the test trials


class Tested(NamedTuple):
    scored: list[Any]  # the test trials
    baseline: Baseline | None = None


def tested(task: Task, data: Any, baseline_s: float, known: Baseline | None = None) -> Tested:
    """Score the task, and keep all the metrics in its `provenance`.

    `known` is the baseline of another run on the same split, which need not be fitted again.
    """
    scored = task.test_on(data)
    metrics, stride = task.provenance["metrics"], -(-len(scored) // _TRIALS_FOR_COST)
    batches = data.loader([each.trial for each in scored[::stride]])
    metrics["cost"] = cost_of(task, itertools.chain(*map(task.recordings, batches)))
    try:
        baseline = known or (best_baseline(task, data, scored, baseline_s) if baseline_s else None)
    except (ValueError, ArithmeticError, MemoryError) as error:  # it must not cost the run
        log.warning("no conventional model could be fitted, so there is no baseline: %s", error)
        baseline = None
    if baseline is None:
        return Tested(scored)
    problem = baseline.problem
    metrics["baseline"] = {"name": baseline.name} | problem.metrics(baseline.scored)
    (trials, ours), (_, theirs) = problem.scores(scored), problem.scores(baseline.scored)
    both = metrics[problem.metric], metrics["baseline"][problem.metric]
    comparison = compare(problem, ours[None], theirs[None], both, data.groups_of(trials))
    metrics["comparison"] = comparison.summary(problem, baseline.name)
    return Tested(scored, baseline)
