"""Blocked statistics and baselines, against closed forms."""

import numpy as np
import pytest

from zoo.evaluation.skin_baselines import weighted_centroid
from zoo.evaluation.statistics import blocked_wilcoxon, bootstrap_median_sd, spatial_blocks


def test_blocks_are_squares():
    positions_mm = np.array([[0, 0], [11, 11], [13, 0], [0, 13], [23, 5]]) + 100
    assert spatial_blocks(positions_mm, 12).tolist() == [0, 0, 2, 1, 2]


def test_the_bootstrap_counts_blocks_not_presses():
    values = np.random.default_rng(0).normal(size=2000)
    expected = np.sqrt(np.pi / 2 / 2000)  # the s.d. of the median of normal samples
    assert bootstrap_median_sd(values, np.arange(2000), 300) == pytest.approx(expected, rel=0.25)
    # Nine copies of each press, in its own block, add no information.
    copies = np.repeat(values, 9), np.repeat(np.arange(2000), 9)
    assert bootstrap_median_sd(*copies, 300) == pytest.approx(expected, rel=0.25)


def test_wilcoxon_by_hand():
    gains = np.array([1.0, 2, -3, 4, 5, 6, 7, 8, -9, 10])  # positive ranks sum to 43
    blocks = np.repeat(np.arange(10), 3)
    z = (43 - 10 * 11 / 4) / np.sqrt(10 * 11 * 21 / 24)
    result = blocked_wilcoxon(np.full(30, 20.0), 20 + gains[blocks], blocks)
    assert result == pytest.approx((10, 43, 0.0571, z / np.sqrt(10)), abs=1e-4)
    assert blocked_wilcoxon(np.ones(30), np.ones(30), blocks).p_value == 1


def test_weighted_centroid():
    sensors_mm = np.array([[0.0, 0], [8, 4]])
    estimates_mm = weighted_centroid(np.array([[1.0, -3], [0, 0]]), sensors_mm)
    np.testing.assert_allclose(estimates_mm, [[6, 3], [4, 2]])
