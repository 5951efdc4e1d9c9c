"""Observers for the three-alternative task of Oddo et al. 2016, and its statistics."""

import math
from typing import NamedTuple

import numpy as np
from pydantic import NonNegativeFloat
from scipy.special import betaincinv, expit

from _somatozoo.settings import Settings

# What is said of the first half of a surface.
COARSER, SAME, FINER = 1, 0, -1


class Observer(Settings):
    """Compares one number from each half: the inter-burst interval, or the mean rate.

    Each is perceived as its logarithm plus Gaussian noise of s.d. `weber_fraction`. The halves
    feel the same if the percepts differ by less than `criterion`; otherwise the larger is coarser.
    """

    weber_fraction: NonNegativeFloat = 0.1  # the s.d. of the noise on the cue's logarithm
    # A ratio of √2: halfway between the same and the paper's nearest pair, of periods 2 to 1.
    criterion: NonNegativeFloat = math.log(2) / 2

    def evidence(self, cues: np.ndarray, seed: int) -> np.ndarray:
        """[trial, half] -> how much coarser the first half feels. 0 where a half gave no cue."""
        noise = np.random.default_rng(seed).normal(0, self.weber_fraction, cues.shape)
        percepts = np.log(np.where(cues > 0, cues, np.nan)) + noise
        return np.nan_to_num(percepts[:, 0] - percepts[:, 1])

    def answers(self, cues: np.ndarray, seed: int = 0) -> np.ndarray:
        evidence = self.evidence(cues, seed)
        return np.where(np.abs(evidence) > self.criterion, np.sign(evidence), SAME).astype(int)


def best_accuracy(evidence: np.ndarray, truth: np.ndarray) -> float:
    """An upper bound: with the criterion and the direction that suit these very trials."""
    criteria = np.r_[0, np.abs(evidence)][:, None]
    answers = np.sign(evidence) * (np.abs(evidence) > criteria)
    return float(max((sign * answers == truth).mean(1).max() for sign in (1, -1)))


def clopper_pearson(successes: int, trials: int, level: float = 0.95) -> tuple[float, float]:
    """The exact confidence interval of a proportion."""
    tail, failures = (1 - level) / 2, trials - successes
    low = betaincinv(successes, failures + 1, tail) if successes else 0
    high = betaincinv(successes + 1, failures, 1 - tail) if failures else 1
    return float(low), float(high)


def r_squared(x: np.ndarray, y: np.ndarray) -> float:
    """The squared correlation of the pairs that are both known; 0 if either is constant."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    return float(np.corrcoef(x, y)[0, 1] ** 2) if len(x) and np.ptp(x) and np.ptp(y) else 0.0


class Logistic(NamedTuple):
    intercept: float
    slope: float
    r_squared: float  # between the fit and the fraction at each level, as in the paper

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return expit(self.intercept + self.slope * x)


def fit_logistic(x: np.ndarray, outcomes: np.ndarray) -> Logistic:
    """Maximum likelihood for yes-or-no outcomes.

    A faint penalty keeps the slope finite where the outcomes separate perfectly.
    """
    from sklearn.linear_model import LogisticRegression  # slow to import

    if outcomes.all() or not outcomes.any():
        return Logistic(math.inf if outcomes.all() else -math.inf, 0.0, 0.0)
    model = LogisticRegression(C=1e4, tol=1e-8, max_iter=1000).fit(x[:, None], outcomes)
    fit = Logistic(float(model.intercept_[0]), float(model.coef_[0, 0]), 0.0)
    levels = np.unique(x)
    fractions = np.array([outcomes[x == level].mean() for level in levels])
    return fit._replace(r_squared=r_squared(fit(levels), fractions))
