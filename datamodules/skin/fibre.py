"""How the forearm skin's fibre turns a press into wavelength shifts."""

import functools
from typing import NamedTuple

import numpy as np
from pydantic import PositiveFloat
from scipy.interpolate import CubicSpline

from _somatozoo.settings import Settings
from datamodules.skin.forearm import FIBRE_WAYPOINTS_MM, SENSORS_MM

_SPACING_MM = 1.0


class _Path(NamedTuple):
    points_mm: np.ndarray  # [point, 2]
    directions: np.ndarray  # [point, 2], unit length
    from_sensor_mm: np.ndarray  # [point, sensor], measured along the fibre


@functools.cache
def _path() -> _Path:
    chords_mm = np.linalg.norm(np.diff(FIBRE_WAYPOINTS_MM, axis=0), axis=1)
    at_waypoints_mm = np.concatenate([[0], chords_mm.cumsum()])
    curve = CubicSpline(at_waypoints_mm, FIBRE_WAYPOINTS_MM, bc_type="natural")
    along_mm = np.arange(0, at_waypoints_mm[-1], _SPACING_MM)
    tangents = curve(along_mm, 1)
    nearest = np.linalg.norm(FIBRE_WAYPOINTS_MM[:, None] - SENSORS_MM, axis=2).argmin(0)
    return _Path(
        curve(along_mm),
        tangents / np.linalg.norm(tangents, axis=1, keepdims=True),
        np.abs(along_mm[:, None] - at_waypoints_mm[nearest]),
    )


class Fibre(Settings):
    """A press pushes the silicone outward, and the fibre stretches with it.

    At a distance d the displacement is u(d) = d / (d² + h²) · exp(−d/L). The
    fibre, at an angle φ to that direction, takes the strain u′ cos²φ + (u/d) sin²φ.
    It slips in its groove, so a sensor reads the strain averaged along the
    fibre with weights exp(−|s|/ℓ). A Gaussian bump under each sensor is added.

    The defaults are fitted to real presses by benchmarks/fit_fibre.py.
    """

    depth_mm: PositiveFloat = 3.91  # h
    reach_mm: PositiveFloat = 8.61  # L
    slip_mm: PositiveFloat = 29.5  # ℓ
    bump_sigma_mm: PositiveFloat = 10.2
    strain_nm_per_n: PositiveFloat = 14.7
    bump_nm_per_n: PositiveFloat = 0.0555

    def shifts_nm_per_n(self, positions_mm: np.ndarray) -> np.ndarray:
        """[press, sensor] for presses at [press, 2]."""
        path = _path()
        outward_mm = path.points_mm - positions_mm[:, None]
        d = np.maximum(np.linalg.norm(outward_mm, axis=2), 1e-6)
        cos_squared = ((outward_mm * path.directions).sum(2) / d) ** 2
        # Both are scaled by h², so that the strain right under the press is 1.
        hoop = self.depth_mm**2 / (d**2 + self.depth_mm**2) * np.exp(-d / self.reach_mm)
        radial = hoop * (1 - 2 * d**2 / (d**2 + self.depth_mm**2) - d / self.reach_mm)
        strain = radial * cos_squared + hoop * (1 - cos_squared)

        slip = np.exp(-path.from_sensor_mm / self.slip_mm) * _SPACING_MM / (2 * self.slip_mm)
        to_sensor_mm = np.linalg.norm(SENSORS_MM - positions_mm[:, None], axis=2)
        bump = np.exp(-0.5 * (to_sensor_mm / self.bump_sigma_mm) ** 2)
        return self.strain_nm_per_n * (strain @ slip) + self.bump_nm_per_n * bump
