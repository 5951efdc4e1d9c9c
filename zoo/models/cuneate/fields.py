"""The cuneate map and its seed weights, from the sensors' positions alone."""

from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat
from scipy.spatial.distance import cdist

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings

_WEAKEST_SEED = 0.2
_SMALLEST_SKIN_MM = 1.5

Count = Annotated[int, Field(ge=2, le=300)]


class Fields(Settings):
    """A spacing is the median distance from a sensor to its nearest neighbour."""

    grid: tuple[Count, Count] = (28, 37)  # neurons along x and along y
    margin_spacings: NonNegativeFloat = 1.0  # of skin around the outermost sensors
    # Default: the paper's rule, the least radius that gives every field two sensors.
    radius_mm: PositiveFloat | None = None

    def centres_mm(self, sensors_mm: np.ndarray) -> np.ndarray:
        """[neuron, 2]: the middles of the grid's cells, with y running fastest."""
        places_mm = np.unique(sensors_mm, axis=0)  # a taxel may have several channels
        if len(places_mm) < 2:
            raise InputError("'sensor_positions_mm' puts every sensor in the same place")
        if (span_mm := np.ptp(places_mm, axis=0).max()) < _SMALLEST_SKIN_MM:
            raise InputError(f"the sensors span only {span_mm:.3g} mm: are they in metres?")
        margin_mm = self.margin_spacings * np.median(_second_nearest_mm(places_mm, places_mm))
        low, high = places_mm.min(0) - margin_mm, places_mm.max(0) + margin_mm
        x, y = ((np.arange(count) + 0.5) / count for count in self.grid)
        return low + (high - low) * np.stack(np.meshgrid(x, y, indexing="ij"), -1).reshape(-1, 2)

    def radius_for(self, centres_mm: np.ndarray, sensors_mm: np.ndarray) -> float:
        places_mm = np.unique(sensors_mm, axis=0)
        return self.radius_mm or 1.0001 * float(_second_nearest_mm(centres_mm, places_mm).max())


def _second_nearest_mm(points_mm: np.ndarray, places_mm: np.ndarray) -> np.ndarray:
    return np.sort(cdist(points_mm, places_mm), axis=1)[:, 1]


def seed_weights(centres_mm: np.ndarray, sensors_mm: np.ndarray, radius_mm: float) -> np.ndarray:
    """[sensor, neuron]: 1/distance within the field, rescaled to 0.2 to 1 for each neuron."""
    distance_mm = cdist(sensors_mm, centres_mm)
    inside, closeness = distance_mm <= radius_mm, 1 / np.maximum(distance_mm, 1e-6)
    if not inside.any():
        raise InputError(f"no field of radius_mm {radius_mm:g} holds a sensor")
    most = closeness.max(0)
    span = most - np.where(inside, closeness, most).min(0)
    # Sensors that are all equally far, or a lone one, start at 1.
    shortfall = (most - closeness) / np.where(span > 1e-6 * most, span, np.inf)
    return np.where(inside, 1 - (1 - _WEAKEST_SEED) * shortfall, 0)
