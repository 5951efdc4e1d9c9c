"""Fit the conventional models, and test the one that does best on validation."""

import logging
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from zoo.baselines.comparison import LEAST_GROUPS
from zoo.baselines.problems import Candidates, Example, Problem, problem_of
from zoo.evaluation.batches import Batch

log = logging.getLogger(__name__)

_MOST_VALUES = 50_000_000  # of the training signals, and of the features made of them
_MOST_ROWS = 50_000

Examples = dict[int, Example]  # by the trials' numbers


class Baseline(NamedTuple):
    name: str
    problem: Problem
    scored: list[Any]  # as the task scores its own test trials
    validation_errors: dict[str, float]  # of all that were tried


def best_baseline(task: Any, data: Any, ours: list[Any], seconds: float) -> Baseline | None:
    """Return the best conventional model, or None if the data has nothing to learn from.

    `ours` are the task's scored test trials. No model is begun after `seconds` of CPU time.
    """
    problem, began = problem_of(task), time.process_time()
    if problem is None or not len(problem.scores(ours)[1]):
        return None
    if hasattr(type(data), "envelope"):  # of raw EMG, which tunes it on stretches of its own
        name, estimates, _, tried = data.envelope
        return Baseline(name, problem, list(map(problem.scored, ours, estimates)), tried)
    training, validation = (
        _examples(problem, x) for x in (data.first_epoch(), data.val_dataloader())
    )
    halves = _halves_by_group(data, training, validation)
    errors: dict[str, float] = {}
    to_beat = np.inf
    for candidates in problem.candidates(list(training.values())):
        if errors and time.process_time() - began > seconds:
            log.info("the time for baselines is used up, so the slowest are left out")
            break
        taught, (unseen, truth), *parts = (
            _rows(candidates, each.values()) for each in (training, validation, *halves)
        )
        for model, fit in candidates.models.items():
            if errors and time.process_time() - began > seconds:
                break
            answer = fit(*taught)
            judged = [(answer(unseen), truth)]
            judged += [(fit(*a)(b[0]), b[1]) for a, b in zip(parts, parts[::-1], strict=True)]
            found, wanted = map(np.concatenate, zip(*judged, strict=True))
            error = problem.error(found, wanted)
            if error < to_beat:
                best = f"{model} on {candidates.features}", candidates, fit, answer
                to_beat = error - problem.margin(error, len(wanted))
            errors[f"{model} on {candidates.features}"] = np.nan_to_num(
                error, nan=np.finfo(float).max
            )
    if to_beat == np.inf:
        raise ValueError("none gave finite answers")
    name, candidates, fit, answer = best
    if problem.learns_from_validation:
        answer = fit(*_rows(candidates, [*training.values(), *validation.values()]))
    tested = (each for batch in data.test_dataloader() for each in problem.examples(batch))
    pairs = zip(ours, tested, strict=True)
    scored = [problem.scored(own, answer(candidates.rows(each.signals))) for own, each in pairs]
    return Baseline(name, problem, scored, errors)


def _examples(problem: Problem, batches: Iterable[Batch]) -> Examples:
    """A loader may repeat a long trial to fill an epoch."""
    found: Examples = {}
    size = 0
    for batch in batches:
        numbers = np.atleast_1d(batch["trial"]).tolist()
        if numbers[0] not in found:
            found |= zip(numbers, problem.examples(batch), strict=True)
            size += batch["signals"].numel() if "signals" in batch else 0
        if size > _MOST_VALUES:
            break
    return found


def _halves_by_group(data: Any, training: Examples, validation: Examples) -> list[Examples]:
    """Two or three people are too few to choose by. Each half of the others then judges as well."""
    groups = data.groups_of(np.array([*training]))
    if groups is None:
        return []
    names, judges = np.unique(groups), set(data.groups_of(np.array([*validation])))
    if len(judges) >= LEAST_GROUPS or len(names) < LEAST_GROUPS or judges & set(names):
        return []
    first = dict(zip(training, np.isin(groups, names[::2]), strict=True))
    halves = [{n: x for n, x in training.items() if first[n] == side} for side in (True, False)]
    answers = (np.concatenate([each.answers for each in half.values()]) for half in halves)
    return halves if all(len(np.unique(each)) > 1 for each in answers) else []


def _rows(candidates: Candidates, trials: Iterable[Example]) -> tuple[np.ndarray, np.ndarray]:
    """Return the inputs and answers; of very many, every so-manyth of each trial."""
    examples = list(trials)
    width = candidates.rows(examples[0].signals)[0].size
    total = sum(len(each.answers) for each in examples)
    stride = -(-total // max(min(_MOST_ROWS, _MOST_VALUES // width), len(examples)))
    inputs = [candidates.rows(each.signals)[each.scored][::stride].copy() for each in examples]
    answers = [each.answers[each.scored][::stride] for each in examples]
    return np.concatenate(inputs), np.concatenate(answers)
