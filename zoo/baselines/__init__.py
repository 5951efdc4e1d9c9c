"""The conventional models that a careful user would try, tuned on the same data as ours."""

from zoo.baselines.comparison import Comparison, compare
from zoo.baselines.search import Baseline, best_baseline

__all__ = ["Baseline", "Comparison", "best_baseline", "compare"]
