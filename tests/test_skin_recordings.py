"""Skins as they are recorded: wandering levels, short taps, and tables with other columns."""

import numpy as np
import pytest

import zoo
from datamodules import SkinDataModule
from datamodules.skin.readers import read_presses
from tests import skins

SMALL = ["--model.map.neurons", 100, "--model.encoder.afferents", 64]


def wandering(trials):
    arrays = skins.recordings(trials)
    levels = np.random.default_rng(1).normal(100, 0.5, (trials, 1, 9))
    return arrays | {"signals": arrays["signals"] + levels}


@pytest.fixture
def train(somatozoo, tmp_path):
    def run(arrays, updates, *options):
        np.savez(tmp_path / "own.npz", **arrays)
        options = [*SMALL, "--trainer.check_val_every_n_epoch", 10, *options]
        source = ["--config", "skin/accurate", "--data.path", tmp_path / "own.npz"]
        err = somatozoo("train", *source, "--out", tmp_path / "run", "--updates", updates, *options)
        return zoo.load(tmp_path / "run"), err.err

    return run


def test_offsets_are_removed_in_training_and_in_any_stream(train):
    arrays = wandering(140)
    model, _ = train(arrays, 300, "--data.remove_offset", True)
    assert model.provenance["metrics"]["mean_error_mm"] < 3  # guessing gives 16
    signals = arrays["signals"][0] + 1000  # on another day
    (contact,) = model.predict(signals, rate_hz=50)
    assert (contact.x_mm, contact.y_mm) == pytest.approx(arrays["positions_mm"][0], abs=4)
    stream = model.stream(rate_hz=50)
    for chunk in np.split(signals, [1, 20, 33]):
        stream.push(chunk)
    assert stream.contacts == [contact]


@pytest.mark.parametrize(("make", "warned"), [(wandering, True), (skins.recordings, False)])
def test_a_wandering_rest_is_pointed_out(make, warned, train):
    _, err = train(make(20), 2)
    assert ("--data.remove_offset" in err) == warned


def test_short_taps_are_found(train):
    arrays = skins.recordings(140, samples=60, rate_hz=250)  # taps of 120 ms
    model, _ = train(arrays, 400)
    assert model.provenance["metrics"]["missed_fraction"] < 0.05


def test_snapshots_have_no_offset_to_remove(tmp_path):
    np.savez(tmp_path / "own.npz", **skins.snapshots(20))
    with pytest.raises(zoo.InputError, match="not snapshots"):
        SkinDataModule(tmp_path / "own.npz", remove_offset=True)


def write_presses(path, first_columns, cells):
    signals = np.random.default_rng(0).normal(size=(3, 20))
    rows = [
        f"{cells(press, sample)},{10 * press},{5 * press},{signals[press, sample]}\n"
        for press in range(3)
        for sample in range(20)
    ]
    path.write_text(f"{first_columns},x_mm,y_mm,a\n" + "".join(rows))
    return path


def test_presses_over_time_never_become_snapshots(tmp_path):
    named = write_presses(tmp_path / "a.csv", "press_id,time_s", lambda p, s: f"{p},{s / 100}")
    assert read_presses(named).signals.shape == (3, 20, 1)
    unnamed = write_presses(tmp_path / "b.csv", "time_s", lambda p, s: (20 * p + s) / 100)
    np.testing.assert_array_equal(read_presses(unnamed).signals, read_presses(named).signals)


def test_a_clock_of_an_unknown_name_is_pointed_out(tmp_path, caplog):
    read_presses(write_presses(tmp_path / "a.csv", "trial,ticks", lambda p, s: f"{p},{7 * s}"), 50)
    assert [record.message[:18] for record in caplog.records] == ["column 2 ('ticks')"]


def test_notes_in_an_npz_file_are_passed_over(tmp_path):
    np.savez(tmp_path / "own.npz", **skins.snapshots(20), meta={"day": 1})
    assert len(read_presses(tmp_path / "own.npz")) == 20


def test_a_key_in_the_wrong_section_is_shown_its_place():
    with pytest.raises(zoo.InputError, match=r"Did you mean 'data\.simulator\.noise_nm'"):
        SkinDataModule(noise_nm=3)
