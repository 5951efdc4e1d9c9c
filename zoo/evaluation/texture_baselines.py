"""What a texture classifier should be held against."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

BANDS = 5
_MOST_TRIALS = 2000  # for the check before training; an SVM's cost grows with their square
_GIVES_AWAY = 0.5  # of the way from guessing to a perfect score


def band_powers(signals: np.ndarray) -> np.ndarray:
    """[time, channel] -> the log power of each channel in five octaves, below half the rate.

    The lowest band reaches down to zero, without the mean.
    """
    signals = signals.astype(float)
    power = np.abs(np.fft.rfft(signals - signals.mean(0), axis=0)) ** 2 / len(signals) ** 2
    band = np.digitize(np.fft.rfftfreq(len(signals)), 0.5 ** np.arange(BANDS, 1, -1))
    powers = np.concatenate([power[band == each].sum(0) for each in range(BANDS)])
    return np.log(powers + 1e-6 * powers.mean() + 1e-30)


def svm_answers(features: np.ndarray, labels: Sequence[str], unseen: np.ndarray) -> np.ndarray:
    """The labels that an RBF SVM (C = 10, standardised features) gives the `unseen` rows."""
    from sklearn.pipeline import make_pipeline  # slow to import
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    return make_pipeline(StandardScaler(), SVC(C=10)).fit(features, labels).predict(unseen)


def gives_the_class_away(accuracy: float, labels: Sequence[str]) -> bool:
    guessing = max(Counter(labels).values()) / len(labels)
    return accuracy > guessing + _GIVES_AWAY * (1 - guessing)


def first_frame_warning(first_frames: np.ndarray, labels: Sequence[Any]) -> str:
    """Learn from the first samples of three quarters of these trials, and test on the rest."""
    order = np.random.default_rng(0).permutation(len(labels))[:_MOST_TRIALS]
    names = np.array(labels)
    tested, taught = np.split(order, [len(order) // 4])
    if len(tested) < 5 or len(set(names[taught])) < 2 or not np.ptp(first_frames, axis=0).any():
        return ""
    answers = svm_answers(first_frames[taught], names[taught].tolist(), first_frames[tested])
    accuracy = float(np.mean(answers == names[tested]))
    if not gives_the_class_away(accuracy, labels):
        return ""
    return (
        f"the first frame alone tells the class in {accuracy:.0%} of the training trials tried. "
        "The channels' static offsets may stand for the recording session and not the texture; "
        "if so, train with --data.remove_offset true"
    )
