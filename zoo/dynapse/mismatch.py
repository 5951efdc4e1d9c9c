"""How one chip's circuits differ from their nominal values.

Mismatch is log-normal, and frozen by the chip's seed. Three spreads are fitted to 256 neurons that
were measured for synsense/Robust-Classification-EBN. That repository does not name its chip, so it
is unverified that it is a DYNAP-SE 1. The other spreads are guesses.
"""

import functools
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from _somatozoo.settings import Settings
from zoo.dynapse.biases import NAMES
from zoo.dynapse.hardware import AMPA, CAM_ENTRIES, CORES, NEURONS, NMDA

Spread = Annotated[float, Field(ge=0, le=1)]


class Mismatch(Settings):
    """Spreads are standard deviations of log-normal factors with a median of 1."""

    scale: Annotated[float, Field(ge=0, le=5)] = 1.0  # of every logarithm; 0 is an ideal chip
    # This and the next five are fitted to 256 measured neurons.
    membrane_tau: Spread = 0.08
    outlier_fraction: Spread = 0.02  # of neurons, whose membrane is 1.5 to 3 times slower
    slow_weight: Spread = 0.12
    fast_weight: Spread = 0.11
    strong_fraction: Spread = 0.18  # of neurons, whose fast weight is about doubled
    strong_weight: Spread = 0.18
    # This spread and the next two are guesses, for:
    other_weights: Spread = 0.2  # inhibition, adaptation and the constant input
    other_taus: Spread = 0.1  # synapses, adaptation and the refractory period
    cam_entry: Spread = 0.1


class Factors(NamedTuple):
    """Indexed by address first."""

    membrane_tau: np.ndarray
    refractory: np.ndarray
    constant_input: np.ndarray
    filter_tau: np.ndarray  # [address, 5]: the four synapse types, then adaptation
    filter_weight: np.ndarray  # likewise
    cam_entry: np.ndarray  # [address, 64]
    drift: np.ndarray  # a standard normal direction, half of its variance common to the board


@functools.lru_cache(maxsize=4)
def draw_factors(mismatch: Mismatch, chip_seed: int) -> Factors:
    """A seed is the same chip at any spread, only more or less uneven."""
    generator = np.random.default_rng(chip_seed)

    def normal(*shape: int) -> np.ndarray:
        return generator.standard_normal((NEURONS, *shape))

    outlier = generator.random(NEURONS) < mismatch.outlier_fraction
    slower = generator.uniform(np.log(1.5), np.log(3), NEURONS)
    membrane = np.where(outlier, slower, mismatch.membrane_tau * normal())
    weights = mismatch.other_weights * normal(5)
    weights[:, NMDA] = mismatch.slow_weight * normal()
    weights[:, AMPA] = np.where(
        generator.random(NEURONS) < mismatch.strong_fraction,
        np.log(1.97) + mismatch.strong_weight * normal(),
        mismatch.fast_weight * normal(),
    )
    logarithms = (
        membrane,
        mismatch.other_taus * normal(),
        mismatch.other_weights * normal(),
        mismatch.other_taus * normal(5),
        weights,
        mismatch.cam_entry * normal(CAM_ENTRIES),
    )
    drift = (generator.standard_normal() + normal()) / np.sqrt(2)
    return Factors._make([*(np.exp(mismatch.scale * each) for each in logarithms), drift])


def draw_bias_errors(largest: float, chip_seed: int) -> np.ndarray:
    """Return a factor for each [core, bias], log-uniform from 1/`largest` to `largest`."""
    return largest ** np.random.default_rng([chip_seed, 1]).uniform(-1, 1, (CORES, len(NAMES)))
