"""Neighbouring rows and windows never straddle a drawn split, and older models keep theirs."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import datamodules
from datamodules.splits import TEST, TRAIN, UNUSED, VALIDATION, complete_split
from datamodules.trials import Trials
from tests import skins
from tests.cases import SKIN

RANDOM = np.random.default_rng(0)


def parts_of_each(groups, split):
    return [set(split[groups == each]) - {UNUSED} for each in np.unique(groups)]


@pytest.mark.parametrize("settings", [{}, {"fold": 1}])
def test_a_robots_presses_stay_whole(settings, caplog):
    split = datamodules.load(SKIN / "robot_log.csv", **settings).split
    assert {len(parts) for parts in parts_of_each(np.arange(900) // 30, split)} == {1}
    assert np.bincount(split).tolist() == [660, 60, 180]
    assert "neighbouring rows of one press" in caplog.text


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("labelled", [False, True])
def test_windows_share_no_sample_across_parts(shuffled, labelled):
    recording = RANDOM.integers(-50, 50, (3000, 4)).astype(float)
    starts = np.arange(0, 2960, 10)
    starts = RANDOM.permutation(starts) if shuffled else starts
    windows = sliding_window_view(recording, 40, 0)[starts].swapaxes(1, 2)
    known = {"labels": starts // 250 % 3} if labelled else {"targets": np.sin(starts / 99)}
    split = datamodules.from_arrays(signals=windows, rate_hz=100, **known).split
    used = [
        set((starts[split == part, None] + np.arange(40)).ravel())
        for part in (TRAIN, VALIDATION, TEST)
    ]
    assert all(used) and sum(map(len, used)) == len(set.union(*used))
    assert (split == TRAIN).mean() > 0.55 and 0.1 < (split == TEST).mean() < 0.3


def test_windows_that_were_standardised_one_by_one_stay_with_their_recording():
    recordings = np.random.default_rng(1).normal(size=(15, 300, 3))
    windows = sliding_window_view(recordings, 50, 1)[:, ::25].reshape(-1, 3, 50).swapaxes(1, 2)
    windows = (windows - windows.mean(1, keepdims=True)) / windows.std(1, keepdims=True)
    recording = np.arange(len(windows)) // 11
    split = datamodules.from_arrays(signals=windows, rate_hz=100, labels=recording % 3).split
    assert {len(parts) for parts in parts_of_each(recording, split)} == {1}


def test_rows_of_a_slow_recording_are_held_out_in_stretches():
    signals = RANDOM.normal(size=(2000, 5)).cumsum(0)
    split = datamodules.from_arrays(signals=signals, targets=signals[:, 0]).split
    assert np.count_nonzero(np.diff(split)) <= 8
    assert 0.1 < (split == TEST).mean() < 0.3


def test_trials_that_stand_alone_keep_the_plain_split(caplog):
    for arrays in (skins.snapshots(), skins.recordings(40)):
        data = datamodules.from_arrays(**arrays)
        assert data.split.tolist() == complete_split(None, len(data), 0.1, 0.2, 0).tolist()
    assert not caplog.text


def test_a_model_of_the_first_release_keeps_its_trials(tmp_path):
    """That release took the rows as they stood, stray values and all, and drew single ones."""
    lines = (SKIN / "robot_log.csv").read_text().split()
    lines[200] = lines[200].rpartition(",")[0] + ",65535"
    (tmp_path / "log.csv").write_text("\n".join(lines))
    rows = np.loadtxt(lines[1:], delimiter=",")[:, None, 3:]
    before = datamodules.load(tmp_path / "log.csv")
    before.split = complete_split(None, 900, 0.1, 0.2, 0)
    fingerprint = Trials(rows, np.ones(900, int)).survey()
    data = datamodules.load(tmp_path / "log.csv")
    assert (data.fingerprint, data.split_digest) != (fingerprint, before.split_digest)
    data.read_as_trained({"data": {"fingerprint": fingerprint}, "split": before.split_digest})
    assert (data.fingerprint, data.split.tolist()) == (fingerprint, before.split.tolist())
