"""What the conventional models see of each kind of task, and how their answers are scored."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from zoo.baselines import features, models
from zoo.evaluation.batches import Batch, unpadded
from zoo.evaluation.force_baselines import BASELINES, spike_traces
from zoo.evaluation.localisation import match_contacts, pooled
from zoo.evaluation.regression import BASELINE, SPIKING, ScoredEstimates
from zoo.evaluation.skin_baselines import press_means
from zoo.learning.signal_kinds import are_counts
from zoo.presets.force_wiring import units_of_fingers
from zoo.readouts.force import FingerForces
from zoo.readouts.outputs import Classes, Contacts, Targets

_TAUS = (2.0, 8.0, 32.0)  # in samples
_ENVELOPE_TAUS = (8.0, 32.0, 128.0, 512.0)
_UNIT_TAUS_MS = (100, 200, 400)
_MOST_CONVOLVED = 512  # samples of a trial
_LEAST_FOR_CONVOLUTIONS = 100  # trials
_BLOCKS = 20  # into which a few long trials are cut, to judge a difference


class Example(NamedTuple):
    """One trial. A model answers once for each of its rows."""

    signals: Any
    answers: np.ndarray  # [row] or [row, k]
    scored: np.ndarray | slice = slice(None)  # the rows that belong to this part of the split


class Candidates(NamedTuple):
    """The models that share some features."""

    features: str
    rows: Callable[[Any], np.ndarray]  # from a trial's signals
    models: dict[str, models.Fit]


class Problem:
    """`task` is the trained spiking model."""

    metric: str  # that the comparison is about
    words: str  # for it, with a place for its value
    higher_is_better = False
    learns_from_validation = False  # whether the chosen model is fitted again with those rows

    def __init__(self, task: Any) -> None:
        self.task = task

    def examples(self, batch: Batch) -> Iterator[Example]:
        raise NotImplementedError

    def candidates(self, training: list[Example]) -> Iterator[Candidates]:
        """Yield the quickest and most usual first: they win a tie, and time may run out."""
        raise NotImplementedError

    def error(self, found: np.ndarray, truth: np.ndarray) -> float:
        return float(np.sqrt(np.square(found - truth).mean()))

    def margin(self, error: float, rows: int) -> float:
        """Return by how much a later, less usual model must do better on validation."""
        return 0.0

    def scored(self, ours: Any, found: np.ndarray) -> Any:
        """Return one of our scored trials with another model's answers."""
        return ours._replace(estimates=ours.estimates | {SPIKING: found})

    def metrics(self, scored: list[Any]) -> dict[str, Any]:
        """Return those of the task's metrics that a conventional model has."""
        return {key: x for key, x in self.task.summarise(scored).items() if key != "response_ms"}

    def beside(self, ours: Any, theirs: Any) -> Any:
        """Return one of our scored trials, with the baseline's estimates for a report to draw."""
        if not isinstance(ours, ScoredEstimates):
            return ours
        return ours._replace(estimates=ours.estimates | {BASELINE: theirs.estimates[SPIKING]})

    def scores(self, scored: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return the trial and the score of each piece of the test data."""
        blocks, trials, scores = -(-_BLOCKS // len(scored)), [], []
        for each in scored:
            squares = np.square(each.estimates[SPIKING] - each.truth)[each.scored].mean(1)
            pieces = np.array_split(squares, min(blocks, len(squares)))
            trials += [each.trial] * len(pieces)
            scores += [piece.mean() for piece in pieces]
        return np.array(trials), np.array(scores)

    @staticmethod
    def statistic(scores: np.ndarray) -> np.ndarray:
        """Return the metric of the scores along the last axis."""
        return np.sqrt(scores.mean(-1))


def _whole_trials(
    task: Any, training: list[Example], fits: dict[str, models.Fit]
) -> Iterator[Candidates]:
    """`fits` are tried on each summary of a trial, and the MLP and convolutions where they suit."""
    samples = min(int(np.median([len(each.signals) for each in training])), _MOST_CONVOLVED)
    summaries: dict[str, Callable[[np.ndarray], np.ndarray]]
    counts = _are_counts(task, training)
    if samples == 1:
        summaries = {"the snapshot": np.ravel}
    elif counts:
        summaries = {
            f"counts in {n} window{'s' * (n > 1)}": functools.partial(
                features.root_counts, windows=n, smoothed=n > 8
            )
            for n in (2, 1, 4, 8, 26)
        }
    else:
        summaries = {
            "amplitudes and covariance": functools.partial(features.amplitudes, covariance=True),
            "amplitudes": features.amplitudes,
            "levels and band powers": features.levels_and_bands,
            "amplitudes in 4 windows": functools.partial(features.amplitudes, windows=4),
            "levels in 8 windows": functools.partial(features.levels, windows=8),
        }
    for name, summary in summaries.items():
        yield Candidates(name, lambda x, summary=summary: summary(x)[None], fits)  # type: ignore[misc]
    name, summary = next(iter(summaries.items()))
    fits = {"MLP": models.mlp()} | {"MLP, compressed": models.compressed(models.mlp(), 1)}
    yield Candidates(
        name, lambda x: summary(x)[None], fits if samples == 1 else {"MLP": fits["MLP"]}
    )
    if samples > 1 and len(training) >= _LEAST_FOR_CONVOLUTIONS:
        pooling = -(-samples // 64) if counts else 1

        def cropped(signals: np.ndarray) -> np.ndarray:
            short = pooling * (samples // pooling) - len(
                signals := signals[: samples - samples % pooling]
            )
            padded = np.pad(signals, ((0, short), (0, 0)), "constant" if counts else "wrap")
            return padded.reshape(1, -1, pooling, padded.shape[1]).sum(2).astype(np.float32)

        yield Candidates("the samples", cropped, {"convolutional network": models.convolutions()})


def _are_counts(task: Any, training: list[Example]) -> bool:
    return task.inputs.counts or are_counts([torch.from_numpy(x.signals) for x in training[:100]])


class Classification(Problem):
    metric, words, higher_is_better = "accuracy", "an accuracy of {:.1%}", True

    def examples(self, batch: Batch) -> Iterator[Example]:
        places = self.task.class_numbers(map(str, batch["label"]))
        for signals, place in zip(unpadded(batch), places, strict=True):
            yield Example(signals.double().numpy(), np.array([place]))

    def candidates(self, training: list[Example]) -> Iterator[Candidates]:
        counts = _are_counts(self.task, training)
        fits = {"SVM": models.svm(together=counts), "ridge": models.ridge()}
        return _whole_trials(self.task, training, fits)

    def error(self, found: np.ndarray, truth: np.ndarray) -> float:
        return float(np.mean(found != truth))

    def margin(self, error: float, rows: int) -> float:
        return 0.5 * (error * (1 - error) / rows) ** 0.5  # half a standard error

    def scored(self, ours: Any, found: np.ndarray) -> Any:
        return ours._replace(answers=torch.from_numpy(found))

    def scores(self, scored: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        return np.array([e.trial for e in scored]), np.array([e.correct for e in scored], float)

    @staticmethod
    def statistic(scores: np.ndarray) -> np.ndarray:
        return scores.mean(-1)


class Regression(Problem):
    metric, words = "rmse", "an RMSE of {:.3g}"

    def examples(self, batch: Batch) -> Iterator[Example]:
        for signals, targets in zip(unpadded(batch), self.task.targets_of(batch), strict=True):
            answers = targets[None] if targets.ndim == 1 else targets[: len(signals)]
            yield Example(signals.double().numpy(), answers.double().numpy())

    def candidates(self, training: list[Example]) -> Iterator[Candidates]:
        fits = {"ridge": models.ridge()}
        if self.task.readout.outputs.per_trial:
            yield from _whole_trials(
                self.task, training, fits | {"neighbours": models.neighbours(3)}
            )
            return
        summaries = {
            "traces": functools.partial(features.traces, taus=_TAUS),
            "slow traces": functools.partial(features.traces, taus=_ENVELOPE_TAUS),
            "envelopes": functools.partial(features.envelopes, taus=_ENVELOPE_TAUS),
        }
        for own in (fits, {"MLP": models.mlp()}):
            yield from (Candidates(name, rows, own) for name, rows in summaries.items())


class Localisation(Problem):
    """The models are given each press's mean signals, so they need not detect the contact."""

    metric, words = "median_error_mm", "a median error of {:.3g} mm"

    def examples(self, batch: Batch) -> Iterator[Example]:
        means = press_means([batch])
        rest = self.task.encoder.baseline.numpy()
        departures = means.signals - (rest if len(rest) == means.signals.shape[1] else 0)
        yield from map(Example, departures[:, None], means.positions_mm[:, None])

    def candidates(self, training: list[Example]) -> Iterator[Candidates]:
        fits = {"ridge": models.compressed(models.ridge(), 1)}
        fits["3 nearest neighbours"] = models.compressed(models.neighbours(3), 0.1)
        fits["MLP"] = models.compressed(models.mlp(by_distance=True), 1)
        yield Candidates("compressed signals", np.asarray, fits)
        fits = {"MLP": models.compressed(models.mlp(by_distance=True), 0.4)}
        yield Candidates("compressed rises and falls", features.by_sign, fits)

    def error(self, found: np.ndarray, truth: np.ndarray) -> float:
        return float(np.linalg.norm(found - truth, axis=1).mean())

    def scored(self, ours: Any, found: np.ndarray) -> Any:
        centre_mm = self.task.readout.positions_mm.mean(0).numpy()
        estimated_mm, missed = match_contacts(ours.true_mm, found, centre_mm)
        return dataclasses.replace(ours, estimated_mm=estimated_mm, missed=missed)

    def metrics(self, scored: list[Any]) -> dict[str, Any]:
        found = super().metrics(scored)
        return {key: found[key] for key in ("median_error_mm", "mean_error_mm", "trials")}

    def scores(self, scored: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        trials = [each.trial for each in scored for _ in each.true_mm]
        return np.array(trials), pooled(scored, "errors_mm")

    @staticmethod
    def statistic(scores: np.ndarray) -> np.ndarray:
        return np.median(scores, -1)


class Force(Problem):
    """Validation is on blocks of the training contractions, which would flatter an MLP."""

    metric, words = "rmse_pct_mvc", "an RMSE of {:.3g} %MVC"
    learns_from_validation = True

    def metrics(self, scored: list[Any]) -> dict[str, Any]:
        others = [f"{name}_rmse" for name in BASELINES] + ["spike_delay_ms"]
        return {key: each for key, each in super().metrics(scored).items() if key not in others}

    def examples(self, batch: Batch) -> Iterator[Example]:
        trial = self.task.contraction(batch)
        yield Example(trial, *trial.labels())

    def candidates(self, training: list[Example]) -> Iterator[Candidates]:
        def rows(trial: Any) -> np.ndarray:
            return np.hstack([spike_traces(trial.spikes, trial.frames, ms) for ms in _UNIT_TAUS_MS])

        # As in the network, a finger hears only its own units.
        firsts = len(self.task.unit_ids) * np.arange(len(_UNIT_TAUS_MS))
        columns = [np.add.outer(firsts, own).ravel() for own in units_of_fingers(self.task.sizes)]
        fits = {
            f"ridge (α = {alpha:g})": models.separately(models.ridge_of(alpha), columns)
            for alpha in (1, 10, 100, 1000)
        }
        yield Candidates("traces of 100, 200 and 400 ms", rows, fits)


PROBLEMS = {
    Classes: Classification,
    Targets: Regression,
    Contacts: Localisation,
    FingerForces: Force,
}


def problem_of(task: Any) -> Problem | None:
    kind = PROBLEMS.get(type(task.readout.outputs))
    return kind(task) if kind else None
