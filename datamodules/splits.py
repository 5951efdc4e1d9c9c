"""Which trials train, validate and test.

Without marks, test trials are drawn, and validation trials from the rest. Classes keep their
shares, and folds are the same for every model. Trials of one of the `groups` never straddle a drawn
split or a fold. A stored model keeps the split that it was trained with.

Without groups, they are found in the data, and a warning says so: a robot's rows at one place,
windows that overlap, and consecutive pieces of one recording. A single long recording is cut into
ten stretches, and windows that overlap a held-out one are not used. Shuffled rows, and windows of
raw EMG that do not overlap, show nothing of their origin, and need `groups`.

`evaluate` uses the test trials. On data that the model never saw and that marks none, it uses all.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _somatozoo.errors import InputError

TRAIN, VALIDATION, TEST = 0, 1, 2
UNUSED = 3  # a window that shares samples with one of another part

Fractions = tuple[float, float]  # for testing, and of the rest for validation
Folds = tuple[int, int] | None  # which fold is tested, and of how many
_SPELLINGS = {
    **dict.fromkeys(["0", "0.0", "train", "training"], TRAIN),
    **dict.fromkeys(["1", "1.0", "val", "valid", "validation"], VALIDATION),
    **dict.fromkeys(["2", "2.0", "test", "testing"], TEST),
}


def read_split(marks: Any, trials: int) -> np.ndarray:
    """A user's marks, numbers or words, as 0, 1 and 2."""
    words = [word.strip().lower() for word in np.asarray(marks).astype(str).ravel().tolist()]
    if len(words) != trials:
        raise InputError(f"'split' has {len(words)} entries for {trials} trials")
    for trial, word in enumerate(words):
        if word not in _SPELLINGS:
            raise InputError(
                f"'split' is {word} for trial {trial}; use 0 (train), 1 (validation) or 2 (test)"
            )
    return np.array([_SPELLINGS[word] for word in words])


def joined_splits(marks: Sequence[np.ndarray | None], trials: Sequence[int]) -> np.ndarray | None:
    """Of several files. Beside files with marks, one without is for training."""
    if all(own is None for own in marks):
        return None
    return np.concatenate(
        [np.full(n, TRAIN) if own is None else own for own, n in zip(marks, trials, strict=True)]
    )


def complete_split(
    marks: np.ndarray | None,
    trials: int,
    validation_fraction: float,
    test_fraction: float,
    seed: int,
) -> np.ndarray:
    """Keep the marks given, and draw any held-out set that they lack from the training trials."""
    split = np.full(trials, TRAIN) if marks is None else marks.copy()
    order = np.random.default_rng(seed).permutation(trials)
    for held_out, fraction in ((TEST, test_fraction), (VALIDATION, validation_fraction)):
        if held_out not in split:
            training = order[split[order] == TRAIN]
            split[training[: max(round(fraction * len(training)), 1)]] = held_out
    return split


def fold_split(trials: int, fold: int, folds: int, seed: int) -> np.ndarray:
    """Marks that test one of `folds` parts. The parts depend on the seed alone."""
    split = np.full(trials, TRAIN)
    split[np.random.default_rng(seed).permutation(trials)[fold::folds]] = TEST
    return split


def stratified_split(
    marks: np.ndarray | None, labels: np.ndarray, fractions: Fractions, folds: Folds, seed: int
) -> np.ndarray:
    """Like `complete_split`, but the classes keep their proportions, and each one trains."""
    split = np.full(len(labels), TRAIN) if marks is None or folds else marks.copy()
    by_class = np.random.default_rng(seed).permutation(len(labels))
    by_class = by_class[np.argsort(labels[by_class], kind="stable")]
    if folds:
        split[by_class[folds[0] :: folds[1]]] = TEST
    for part, fraction in zip((TEST, VALIDATION), fractions, strict=True):
        training = by_class[split[by_class] == TRAIN]
        spare = np.delete(training, np.unique(labels[training], return_index=True)[1])
        count = min(max(round(fraction * len(training)), 1), len(spare))
        if part not in split and count:
            split[spare[((np.arange(count) + 0.5) * len(spare) / count).astype(int)]] = part
    return split


def grouped_split(
    marks: np.ndarray | None,
    groups: np.ndarray,
    labels: np.ndarray,
    fractions: Fractions,
    folds: Folds,
    seed: int,
) -> np.ndarray:
    """Like `complete_split`, but whole groups are drawn, and never the last one of a class."""
    split = np.full(len(groups), TRAIN) if marks is None or folds else marks.copy()
    groups, classes = (np.unique(each, return_inverse=True)[1] for each in (groups, labels))
    order = np.random.default_rng(seed).permutation(groups.max() + 1)
    if folds:
        split[np.isin(groups, order[folds[0] :: folds[1]])] = TEST
    for part, fraction in zip((TEST, VALIDATION), fractions, strict=True):
        if part in split:
            continue
        training = split == TRAIN
        table = np.zeros((len(order), classes.max() + 1), int)
        np.add.at(table, (groups[training], classes[training]), 1)
        left, taken, drawn = table.sum(0), 0, []
        for group in order[table[order].any(1)]:
            size, spare = table[group].sum(), (left > table[group])[table[group] > 0].all()
            if spare and (not taken or taken + size / 2 <= fraction * training.sum()):
                left, taken = left - table[group], taken + size
                drawn.append(group)
        split[training & np.isin(groups, drawn)] = part
    return split


def without_overlaps(split: np.ndarray, overlaps: Sequence[tuple[int, int]]) -> np.ndarray:
    """Of two windows that share samples across parts, keep the one that is held out."""
    split = split.copy()
    for part in (TEST, VALIDATION):
        for first, second in overlaps:
            for held, other in ((first, second), (second, first)):
                if split[held] == part and split[other] < part:
                    split[other] = UNUSED
    return split
