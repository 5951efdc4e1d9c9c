"""The conventional models that a careful user would try, tuned on the same data as ours.

- Classes: an SVM, ridge and an MLP on amplitudes, covariance, band powers or counts in windows; a
  convolutional network.
- Real values: ridge and an MLP on traces or envelopes at several time scales. For one value a
  trial, nearest neighbours too.
- Positions: ridge, nearest neighbours and MLPs. They are given each press's signals, so they need
  not detect it.
- Force: ridge on each unit's traces of 100, 200 and 400 ms. Two fixed ones stand beside it: the
  paper's least squares on 100 ms counts, and ridge (α = 10) on 200 ms traces.
  They are `least_squares_rmse` and `ridge_rmse`.
- Force from raw EMG: ridge on each channel's rectified or RMS envelope, at four time scales.

The one that does best on validation is the `baseline`. Fewer than five validation groups,
such as people, are too few to choose by. Each model is then also trained on half of the training
groups and scored on the other half, both ways.

`comparison` is the paired difference with its 95 % interval, from drawing the test trials anew, or
whole groups where there are five or more. An interval that holds zero is a tie.
"""

from zoo.baselines.comparison import Comparison, compare
from zoo.baselines.search import Baseline, best_baseline

__all__ = ["Baseline", "Comparison", "best_baseline", "compare"]
