"""Statistics for errors that are correlated across the skin (Ortone et al. 2026).

Presses are grouped into square blocks, and the blocks are the independent observations.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

PAPER_BLOCKS = 120  # of about 12 mm on the forearm skin


class Comparison(NamedTuple):
    blocks: int
    statistic: float
    p_value: float
    effect_size: float  # r = z / √n; positive when the first errors are the smaller


def spatial_blocks(positions_mm: np.ndarray, block_mm: float | None = None) -> np.ndarray:
    """A block number for each position. By default the skin is cut into about 120 blocks."""
    span_mm = np.ptp(positions_mm, axis=0)
    if block_mm is None:
        block_mm = max(np.sqrt(span_mm.prod() / PAPER_BLOCKS), span_mm.max() / PAPER_BLOCKS, 1e-9)
    cells = np.floor((positions_mm - positions_mm.min(0)) / block_mm)
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def bootstrap_median_sd(
    values: np.ndarray, blocks: np.ndarray, resamples: int = 1000, seed: int = 0
) -> float:
    """The standard deviation of the median when whole blocks are drawn with replacement."""
    _, blocks = np.unique(blocks, return_inverse=True)
    count = blocks.max() + 1
    draws = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), resamples)
    return float(np.std([np.median(np.repeat(values, times[blocks])) for times in draws], ddof=1))


def blocked_wilcoxon(first: np.ndarray, second: np.ndarray, blocks: np.ndarray) -> Comparison:
    """One-tailed signed-rank test that `first` is smaller, on the medians of each block.

    Both hold the errors of the same presses in the same order.
    """
    gains = np.array(
        [np.median(second[blocks == b]) - np.median(first[blocks == b]) for b in np.unique(blocks)]
    )
    if not gains.any():
        return Comparison(len(gains), 0.0, 1.0, 0.0)
    test = stats.wilcoxon(gains, alternative="greater", method="asymptotic")
    effect_size = test.zstatistic / np.sqrt(np.count_nonzero(gains))
    return Comparison(len(gains), float(test.statistic), float(test.pvalue), float(effect_size))
