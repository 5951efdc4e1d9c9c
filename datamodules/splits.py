"""Which trials train, validate and test."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from _somatozoo.errors import InputError

TRAIN, VALIDATION, TEST = 0, 1, 2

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
