"""Two-point discrimination from first-spike latencies (da Costa et al. 2025, eq. 18).

No code of theirs was found, so these choices are ours: two tips share the force of one, a silent
neuron counts as 200 ms, and a level patch is one minimum. A press starts at half its peak force, as
the paper's rule needs a hand-held probe's slow landing. A fit that crosses 75 % outside the
distances tried is no threshold.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize
from scipy.special import expit

WINDOW_MS = 200.0
_SMOOTHING_CELLS = 0.5
_NEIGHBOURS = np.ones((3, 3), bool)


def latency_map_ms(time_ms: np.ndarray, neuron: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
    """Each neuron's first spike after the map's first, smoothed. A silent one gets `WINDOW_MS`."""
    latency_ms = np.full(math.prod(grid), WINDOW_MS)
    if len(time_ms):
        np.minimum.at(latency_ms, neuron, time_ms - time_ms.min())
    smooth = ndimage.gaussian_filter(
        latency_ms.reshape(grid), _SMOOTHING_CELLS, mode="nearest", radius=1
    )
    return smooth.round(6)  # so that a plateau stays level


def felt_points_mm(latency_ms: np.ndarray, centres_mm: np.ndarray, radius_mm: float) -> np.ndarray:
    """[0, 1 or 2 points, 2]: the lowest minimum, and the lowest beyond `radius_mm` of it.

    A minimum is a level patch with no lower neighbour, and lies at the patch's centre.
    """
    lowest_near = ndimage.minimum_filter(latency_ms, 3, mode="nearest")
    minima_mm = []
    for level_ms in np.unique(latency_ms[(latency_ms == lowest_near) & (latency_ms < WINDOW_MS)]):
        patches, count = ndimage.label(latency_ms == level_ms, _NEIGHBOURS)
        for patch in (patches == number + 1 for number in range(count)):
            if (lowest_near[patch] == level_ms).all():
                minima_mm.append(centres_mm[patch.ravel()].mean(0))
    distant_mm = [each for each in minima_mm if np.linalg.norm(each - minima_mm[0]) > radius_mm]
    return np.array(minima_mm[:1] + distant_mm[:1]).reshape(-1, 2)


class Psychometric(NamedTuple):
    """F(x) = a / (1 + exp(−b (x − c))) + d"""

    a: float
    b_per_mm: float
    c_mm: float
    d: float

    def __call__(self, separation_mm: np.ndarray) -> np.ndarray:
        return self.a * expit(self.b_per_mm * (separation_mm - self.c_mm)) + self.d

    def threshold_mm(
        self, level: float = 0.75, tried_mm: Sequence[float] = (-math.inf, math.inf)
    ) -> float | None:
        """Where F rises through `level`; None unless that lies among the separations tried."""
        if not self.d < level < self.a + self.d:
            return None
        found_mm = self.c_mm - math.log(self.a / (level - self.d) - 1) / self.b_per_mm
        return found_mm if min(tried_mm) <= found_mm <= max(tried_mm) else None


def fit_psychometric(separations_mm: np.ndarray, rates: np.ndarray) -> Psychometric:
    """Least squares, with both plateaus between 0 and 1."""
    widest_mm = float(separations_mm.max())

    def curve(values: np.ndarray) -> Psychometric:
        share, b, c, d = values.tolist()
        return Psychometric(share * (1 - d), b, c, d)

    fits = [
        optimize.least_squares(
            lambda values: curve(values)(separations_mm) - rates,
            (0.7, 10 / widest_mm, middle * widest_mm, 0.2),
            bounds=((0, 0.1 / widest_mm, 0, 0), (1, 120 / widest_mm, 2 * widest_mm, 1)),
        )
        for middle in (0.25, 0.5, 0.75)
    ]
    return curve(min(fits, key=lambda fit: fit.cost).x)
