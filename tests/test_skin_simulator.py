"""The forearm's geometry, the fibre model and the simulated presses."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from datamodules.skin import fibre, forearm
from datamodules.skin.simulator import ForearmSimulator


def test_unrolling_keeps_lengths_along_the_cone():
    theta_rad, z_mm = np.linspace(0.3, 2.8, 2000), np.linspace(5, 140, 2000)
    radius_mm = 54.10 - 0.0901 * z_mm
    in_space = np.stack(
        [radius_mm * np.cos(theta_rad), radius_mm * np.sin(theta_rad) - 50, z_mm], 1
    )
    lengths = [
        np.linalg.norm(np.diff(p, axis=0), axis=1).sum()
        for p in (in_space, forearm.unroll_points(in_space))
    ]
    assert lengths[1] == pytest.approx(lengths[0], rel=1e-6)


def test_the_fibres_strain_is_the_derivative_of_the_displacement():
    model, press_mm, path = fibre.Fibre(), np.array([25.0, 60.0]), fibre._path()

    def displacement(points_mm):
        outward = points_mm - press_mm
        d = np.linalg.norm(outward, axis=1, keepdims=True)
        return (
            outward * model.depth_mm**2 / (d**2 + model.depth_mm**2) * np.exp(-d / model.reach_mm)
        )

    nudge = 1e-4 * path.directions
    change = displacement(path.points_mm + nudge) - displacement(path.points_mm - nudge)
    strain = (change * path.directions).sum(1) / 2e-4
    slipped = strain @ np.exp(-path.from_sensor_mm / model.slip_mm) / (2 * model.slip_mm)
    without_bump = model.model_copy(update={"bump_nm_per_n": 0})
    ours = without_bump.shifts_nm_per_n(press_mm[None])[0]
    np.testing.assert_allclose(ours, model.strain_nm_per_n * slipped, atol=1e-8)


def test_default_presses():
    presses = ForearmSimulator().simulate()
    assert presses.signals.shape == (2026, 300, 21)
    peaks_n = [presses.trial(trial, "force_n").max() for trial in range(50)]
    assert min(peaks_n) < 1.2 and max(peaks_n) > 2
    rest_nm = presses.trial(0)[:35]
    assert rest_nm.std(0).mean() == pytest.approx(0.0002, rel=0.15)
    # A trial is the same whenever it is read, and however many are made.
    np.testing.assert_allclose(
        presses.trial(7), ForearmSimulator(presses=9).simulate().trial(7), atol=1e-7
    )


def test_simultaneous_presses_keep_their_distance():
    presses = ForearmSimulator(presses=50, contacts=4, min_separation_mm=25).simulate()
    assert presses.positions_mm.shape == (50, 4, 2)
    assert min(pdist(each).min() for each in presses.positions_mm) >= 25
