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

    left_out_at_default = ("falloff",)

    grid: tuple[Count, Count] = (28, 37)  # neurons along x and along y
    margin_spacings: NonNegativeFloat = 1.0  # of skin around the outermost sensors
    radius_spacings: PositiveFloat = 2.033  # the paper's 41.67 mm on the forearm skin
    falloff: PositiveFloat = 1.0  # seed weights are raised to this power, which sharpens the fields

    def centres_mm(self, sensors_mm: np.ndarray) -> np.ndarray:
        """[neuron, 2]: the middles of the grid's cells, with y running fastest."""
        margin_mm = self.margin_spacings * _spacing_mm(sensors_mm)
        low, high = sensors_mm.min(0) - margin_mm, sensors_mm.max(0) + margin_mm
        x, y = ((np.arange(count) + 0.5) / count for count in self.grid)
        return low + (high - low) * np.stack(np.meshgrid(x, y, indexing="ij"), -1).reshape(-1, 2)

    def radius_mm(self, sensors_mm: np.ndarray) -> float:
        return self.radius_spacings * _spacing_mm(sensors_mm)


def _spacing_mm(sensors_mm: np.ndarray) -> float:
    places_mm = np.unique(sensors_mm, axis=0)  # a taxel may have several channels
    if len(places_mm) < 2:
        raise InputError("'sensor_positions_mm' puts every sensor in the same place")
    if (span_mm := np.ptp(places_mm, axis=0).max()) < _SMALLEST_SKIN_MM:
        raise InputError(f"the sensors span only {span_mm:.3g} mm: are they in metres?")
    return float(np.median(np.sort(cdist(places_mm, places_mm), axis=1)[:, 1]))


def seed_weights(centres_mm: np.ndarray, sensors_mm: np.ndarray, radius_mm: float) -> np.ndarray:
    """[sensor, neuron]: 1/distance within the field, rescaled to 0.2 to 1 for each neuron."""
    distance_mm = cdist(sensors_mm, centres_mm)
    inside, closeness = distance_mm <= radius_mm, 1 / np.maximum(distance_mm, 1e-6)
    if not inside.any():
        raise InputError(f"no receptive field holds a sensor: their radius is {radius_mm:.3g} mm")
    most = closeness.max(0)
    span = most - np.where(inside, closeness, most).min(0)
    # Sensors that are all equally far, or a lone one, start at 1.
    shortfall = (most - closeness) / np.where(span > 1e-6 * most, span, np.inf)
    return np.where(inside, 1 - (1 - _WEAKEST_SEED) * shortfall, 0)
