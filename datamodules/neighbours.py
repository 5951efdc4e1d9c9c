"""Trials that are rows or windows of one press or recording, and so would give each other away."""

import graphlib
from typing import NamedTuple

import numpy as np

from datamodules.trials import Trials

_PROBE = 4  # samples by which a window's start is looked for in the others
_PROBE_BITS = 24  # the same, in rises and falls
_LEAST_GROUPS, _STRETCHES = 5, 10
_CLOSE = 0.2  # of the distance between any two trials of a class


class Neighbours(NamedTuple):
    groups: np.ndarray  # [trial]: those of one group are to stay together
    overlaps: list[tuple[int, int]]  # the pairs that share samples
    finding: str


def same_place_mm(points_mm: np.ndarray) -> float:
    """Return the distance within which two measured [point, 2] positions are one place."""
    return float(np.clip(0.01 * np.ptp(points_mm, axis=0).max(), 0.1, 0.5))


def places_held(points_mm: np.ndarray) -> np.ndarray:
    """Number the runs of [row, 2] positions that stay at one place."""
    numbers, reach_mm = np.zeros(len(points_mm), int), same_place_mm(points_mm)
    (x0_mm, y0_mm), number, rows = points_mm[0].tolist(), 0, 0
    for row, (x_mm, y_mm) in enumerate(points_mm.tolist()):
        if max(abs(x_mm - x0_mm), abs(y_mm - y0_mm)) > reach_mm:
            number, rows = number + 1, 0
        rows += 1
        x0_mm, y0_mm = x0_mm + (x_mm - x0_mm) / rows, y0_mm + (y_mm - y0_mm) / rows
        numbers[row] = number
    return numbers


def find_neighbours(trials: Trials) -> Neighbours | None:
    """Return the groups that the trials' own content shows, or None if each stands alone."""
    if trials.events or len(trials) < 2 * _LEAST_GROUPS:
        return None
    classes = np.unique(trials.labels or [""] * len(trials), return_inverse=True)[1]
    overlaps = [] if trials.are_snapshots else _overlaps(trials) or _rescaled_overlaps(trials)
    if overlaps:
        links = [(a, b) for a, b in overlaps if classes[a] == classes[b]]
        groups, finding = _linked(len(trials), links), "windows that overlap"
    elif trials.positions_mm is not None and 2 * (places := places_held(trials.positions_mm[:, 0]))[
        -1
    ] < len(trials):
        if not trials.are_snapshots:  # presses over time at one place are repeats
            return None
        groups, finding = places, "neighbouring rows of one press"
    elif (trials.positions_mm is None or trials.are_snapshots) and (
        follows := _follows(trials, classes)
    ) is not None:
        groups, finding = np.r_[0, np.cumsum(~follows)], "neighbouring pieces of one recording"
    else:
        return None
    return Neighbours(
        _with_enough_groups(groups, classes, _in_time(len(trials), overlaps)), overlaps, finding
    )


def _overlaps(trials: Trials) -> list[tuple[int, int]]:
    """Return (earlier, later) for the windows whose start lies within another, in any order."""
    weights = np.random.default_rng(0).uniform(1, 2, trials.channels)

    def trace(trial: int) -> np.ndarray:
        """One number for each sample, which is the same for the same values."""
        return (trials.trial(trial) * weights).sum(1)

    starts: dict[float, list[tuple[int, np.ndarray]]] = {}
    for trial in range(len(trials)):
        start = trace(trial)[:_PROBE]
        if len(np.unique(start)) >= min(_PROBE - 1, len(start)) > 1:  # rest looks alike anywhere
            starts.setdefault(float(start[0]), []).append((trial, start.copy()))
    firsts, pairs = np.sort([*starts]), []
    for trial in range(len(trials) if starts else 0):
        own = trace(trial)
        hits = firsts[np.searchsorted(firsts, own).clip(max=len(firsts) - 1)] == own
        for sample in np.flatnonzero(hits[1 : max(len(own) - _PROBE + 1, 2)]) + 1:
            for other, start in starts[float(own[sample])]:
                if other != trial and np.array_equal(
                    own[sample : sample + len(start)], start[: len(own) - sample]
                ):
                    shared = min(len(own) - sample, trials.lengths[other])
                    if np.array_equal(own[sample : sample + shared], trace(other)[:shared]):
                        pairs.append((trial, other))
    # By chance, coarse or made-up signals repeat now and then.
    return pairs if len({later for _, later in pairs}) > len(trials) / 4 else []


def _rescaled_overlaps(trials: Trials) -> list[tuple[int, int]]:
    """Like `_overlaps`, for windows that were each brought to a zero or a range of their own.

    That leaves the pattern of a signal's rises and falls as it was.
    """
    some = [trials.trial(k) for k in range(0, len(trials), len(trials) // 8)]
    levels = np.array([[x.mean(0), x[0], x.min(0)] for x in some])
    if not (np.abs(levels).max((0, 2)) < 1e-4 * np.mean([x.std(0) for x in some])).any():
        return []
    probe, random = -(-_PROBE_BITS // trials.channels) + 1, np.random.default_rng(0)
    across, along = (random.integers(1, 2**24, size) for size in (trials.channels, probe))

    def patterns(trial: int) -> list[int]:
        signs = np.sign(np.diff(trials.trial(trial), axis=0)).astype(np.int64) @ across
        return np.correlate(signs, along).tolist() if len(signs) > probe else []

    starts: dict[int, list[int]] = {}
    for trial in range(len(trials)):
        for first in patterns(trial)[:1]:
            starts.setdefault(first, []).append(trial)
    starts = {first: own for first, own in starts.items() if len(own) < 4}  # else it is no clue
    pairs = []
    for trial in range(len(trials)):
        for sample, pattern in enumerate(patterns(trial)[1:], 1):
            for other in {*starts.get(pattern, ())} - {trial}:
                ours = trials.trial(trial)[sample:][: trials.lengths[other]]
                a, b = (x - x.mean(0) for x in (ours, trials.trial(other)[: len(ours)]))
                if ((a * b).sum(0) ** 2 >= (1 - 1e-5) * (a * a).sum(0) * (b * b).sum(0)).all():
                    pairs.append((trial, other))
    return pairs if len({later for _, later in pairs}) > len(trials) / 4 else []


def _linked(count: int, pairs: list[tuple[int, int]]) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    ends = np.reshape(pairs, (-1, 2)).T.astype(int)
    graph = coo_array((np.ones(len(pairs)), tuple(ends)), (count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def _follows(trials: Trials, classes: np.ndarray) -> np.ndarray | None:
    """Return whether each trial but the first carries on where the one before it ends."""
    ends = np.array([trials.trial(k)[[0, -1]] for k in range(len(trials))], float)
    ends /= np.maximum(ends.std((0, 1)), 1e-300)
    steps = np.linalg.norm(ends[1:, 0] - ends[:-1, 1], axis=1)
    shuffled = np.lexsort((np.random.default_rng(0).random(len(ends)), classes))
    by_chance = np.linalg.norm(ends[shuffled[1:], 0] - ends[shuffled[:-1], 1], axis=1)
    alike = classes[1:] == classes[:-1]
    if 2 * alike.sum() < len(ends) or not np.median(steps[alike]) < _CLOSE * np.median(by_chance):
        return None
    return alike & (steps <= max(4 * np.median(steps[alike]), _CLOSE * np.median(by_chance)))


def _in_time(count: int, overlaps: list[tuple[int, int]]) -> np.ndarray:
    """Return the trials in the order of their recordings, since windows may come shuffled."""
    order: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter(
        dict.fromkeys(range(count), ())
    )
    for earlier, later in overlaps:
        order.add(later, earlier)
    try:
        return np.array([*order.static_order()])
    except graphlib.CycleError:  # a signal that repeats itself
        return np.arange(count)


def _with_enough_groups(groups: np.ndarray, classes: np.ndarray, order: np.ndarray) -> np.ndarray:
    """A recording that holds most of its class cannot be held out whole, so it is cut up."""
    groups, taken = groups.copy(), groups.max() + 1
    for label in np.unique(classes):
        own = order[classes[order] == label]
        numbers, sizes = np.unique(groups[own], return_counts=True)
        for number in numbers[(sizes > 0.6 * len(own)) | (len(numbers) < 3)]:
            long = own[groups[own] == number]
            groups[long] = taken + np.arange(len(long)) * _STRETCHES // len(long)
            taken += _STRETCHES
    return groups
