"""Skin readers, splits and the HDF5 store."""

import pickle
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from _somatozoo.errors import InputError
from datamodules import SkinDataModule
from datamodules.skin import forearm
from datamodules.skin.readers import read_presses
from tests import skins


def save_npz(path, arrays):
    with path.open("wb") as file:
        np.savez(file, **arrays)


def save_h5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_csv(path, arrays):
    signals, (x_mm, y_mm) = arrays["signals"], arrays["positions_mm"].T
    columns = {"X (mm)": x_mm, "y_mm": y_mm, "split": arrays["split"]}
    if signals.ndim == 3:
        trials, samples, _ = signals.shape
        columns = {
            name: np.repeat(v, samples) for name, v in {"trial": range(trials), **columns}.items()
        }
        columns["time_ms"] = np.tile(np.arange(samples) * 1000 / arrays["rate_hz"], trials)
        columns["force_n"] = arrays["force_n"].ravel()
    columns |= {f"s{i}": each for i, each in enumerate(signals.reshape(-1, signals.shape[-1]).T)}
    np.savetxt(
        path, np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns)
    )


WRITERS = {
    "npz": save_npz,
    "h5": save_h5,
    "mat": lambda path, arrays: scipy.io.savemat(path, arrays, appendmat=False),
    "pickle": lambda path, arrays: path.write_bytes(pickle.dumps(arrays, protocol=5)),
    "old pickle": lambda path, arrays: path.write_bytes(pickle.dumps(arrays, protocol=2)),
    "csv": save_csv,
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("make", [skins.snapshots, skins.recordings])
def test_own_arrays_in_every_format(writer, make, tmp_path):
    arrays = make(trials=12) | {"split": np.arange(12) % 3}
    WRITERS[writer](tmp_path / "no-suffix", arrays)
    data = SkinDataModule(tmp_path / "no-suffix")
    np.testing.assert_allclose(data[5]["signals"], np.atleast_2d(arrays["signals"][5]), rtol=1e-6)
    np.testing.assert_allclose(data[5]["positions_mm"], arrays["positions_mm"][[5]], rtol=1e-6)
    assert data[5]["rate_hz"] == arrays.get("rate_hz", 0)
    assert data[5]["has_force"] == ("force_n" in arrays)
    assert data.split.tolist() == [0, 1, 2] * 4


@pytest.mark.parametrize("writer", ["npz", "h5", "mat", "pickle"])
def test_a_cut_off_file_is_named(writer, tmp_path):
    path = tmp_path / "cut"
    WRITERS[writer](path, skins.recordings())
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(InputError, match=r"cut: this .* is damaged or cut off"):
        SkinDataModule(path)


def test_a_folder_with_a_table_for_each_array(tmp_path):
    arrays = skins.snapshots(trials=12)
    for name, values in arrays.items():
        np.savetxt(tmp_path / f"{name}.csv", values, delimiter=",")
    np.testing.assert_allclose(read_presses(tmp_path).signals[:, 0], arrays["signals"])


def test_trials_of_different_lengths_in_one_table(tmp_path):
    rows = "b,1,2,0.5\nb,1,2,0.6\nb,1,2,0.7\na,30,4,0.8\na,30,4,0.9\n"
    (tmp_path / "t.csv").write_text("trial,x_mm,y_mm,s\n" + rows)
    presses = read_presses(tmp_path / "t.csv", rate_hz=10)
    assert [presses.trial(i).ravel().tolist() for i in (0, 1)] == [[0.5, 0.6, 0.7], [0.8, 0.9]]


def test_an_unnamed_time_column_is_not_a_channel(tmp_path):
    signals = skins.recordings()["signals"][0]
    np.savetxt(tmp_path / "t.csv", np.column_stack([np.arange(50) / 50, signals]))
    np.testing.assert_allclose(read_presses(tmp_path / "t.csv", 50, channels=9).signals[0], signals)


def with_nan(signals):
    signals[3, 7:40, 2] = np.nan
    return signals


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("signals", with_nan, "trial 3 of 'signals' has NaN at sample 7, channel 2"),
        ("signals", lambda s: s.T, "Put the trial axis first"),
        ("signals", None, "no array 'signals'"),
        ("positions_mm", lambda p: p / 1000, "in metres"),
        ("positions_mm", lambda p: np.c_[p, p[:, 0]], "unroll"),
        ("positions_mm", None, "need contact positions"),
        ("force_n", lambda f: f[:, :-1], r"\[12, 50\]; it is \[12, 49\]"),
        ("rate_hz", None, "no sampling rate.*--data.rate_hz"),
        ("rate_hz", lambda r: -r, "positive"),
        ("split", lambda _: np.full(12, 3), "'split' is 3 for trial 0"),
    ],
)
def test_wrong_arrays_name_the_file_and_the_cause(name, change, message, tmp_path):
    arrays = skins.recordings()
    values = arrays.pop(name, None)
    save_h5(tmp_path / "own.h5", arrays | ({name: change(values)} if change else {}))
    with pytest.raises(InputError, match=rf"own\.h5: .*{message}"):
        SkinDataModule(tmp_path / "own.h5")


def test_a_pickle_cannot_call_anything_but_numpy(tmp_path):
    class TouchesAFile:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    (tmp_path / "data.pkl").write_bytes(pickle.dumps({"signals": TouchesAFile()}))
    with pytest.raises(InputError, match="only arrays and plain containers"):
        read_presses(tmp_path / "data.pkl")
    assert not (tmp_path / "touched").exists()


def test_contact_is_found_without_a_force_trace(tmp_path):
    arrays = skins.recordings()
    pressed = arrays.pop("force_n")[4] > 0
    save_npz(tmp_path / "d", arrays | {"signals": arrays["signals"] + 500})
    assert np.sum((SkinDataModule(tmp_path / "d")[4]["load"] > 0.6) != pressed) <= 1


def test_validation_comes_out_of_training_and_folds_test_each_trial_once(tmp_path):
    save_npz(tmp_path / "d", skins.snapshots(100) | {"split": np.repeat([0, 2], [70, 30])})
    split = SkinDataModule(tmp_path / "d").split
    assert np.bincount(split).tolist() == [63, 7, 30]
    assert (split[70:] == 2).all()
    folds = np.array(
        [SkinDataModule(tmp_path / "d", fold=k, folds=4, seed=k).split for k in range(4)]
    )
    assert ((folds == 2).sum(0) == 1).all()


def test_hdf5_is_streamed(tmp_path):
    arrays = skins.recordings(trials=300, samples=400)
    save_h5(tmp_path / "big.h5", arrays)
    next(
        iter(SkinDataModule(tmp_path / "big.h5").train_dataloader())
    )  # loads what is imported on first use
    tracemalloc.start()
    trials = sum(
        len(batch["trial"]) for batch in SkinDataModule(tmp_path / "big.h5").train_dataloader()
    )
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert trials == 216
    assert peak < arrays["signals"].nbytes / 3


def test_convert_joins_files_without_loss(somatozoo, refused, tmp_path):
    short, long = skins.recordings(3, samples=20), skins.recordings(4, samples=30)
    save_npz(tmp_path / "a", short)
    save_h5(tmp_path / "b", long)
    out = tmp_path / "both.h5"
    assert (
        "7 trials at 50 Hz"
        in somatozoo("convert", tmp_path / "a", tmp_path / "b", "--out", out).out
    )
    both = pickle.loads(pickle.dumps(read_presses(out)))  # as a worker process gets it
    np.testing.assert_array_equal(both.trial(2), short["signals"][2])
    np.testing.assert_array_equal(both.trial(3), long["signals"][0])
    np.testing.assert_array_equal(both.trial(6, "force_n"), long["force_n"][3])

    assert "--overwrite" in refused("convert", tmp_path / "a", "--out", out)
    save_npz(tmp_path / "c", short | {"rate_hz": 0.05})
    assert "rate" in refused("convert", tmp_path / "a", tmp_path / "c", "--out", tmp_path / "no.h5")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a", "b", "both.h5", "c"]

    with h5py.File(tmp_path / "b", "a") as file:
        file.attrs["somatozoo_format"] = 99
    with pytest.raises(InputError, match="Upgrade"):
        read_presses(tmp_path / "b")


def test_eflesh_tests_on_the_fifth_pass(real_data):
    real_data("eflesh")
    data = SkinDataModule("eflesh")
    assert data.trials.signals.shape == (4805, 1, 15)
    assert np.flatnonzero(data.split == 2).tolist() == list(range(4805 - 961, 4805))
    assert np.ptp(data.positions_mm[:, 0], axis=0).tolist() == [30, 30]


def test_ortone_presses(real_data):
    presses = read_presses(real_data("ortone2026"))
    assert (presses.signals.shape, presses.rate_hz) == ((8, 700, 21), 100)
    # The strongest response is that of the sensor under the press.
    trial, _, sensor = np.unravel_index(presses.signals.argmax(), presses.signals.shape)
    assert np.linalg.norm(presses.positions_mm[trial, 0] - forearm.SENSORS_MM[sensor]) < 3


def test_a_column_of_remarks_is_no_channel(tmp_path, caplog):
    rows = "".join(f"{row},{'checked' * (row % 2)},{-row},{2 * row}\n" for row in range(6))
    (tmp_path / "notes.csv").write_text("a,Notes,b,c\n" + rows)
    signals = read_presses(tmp_path / "notes.csv", rate_hz=100).trial(0)
    np.testing.assert_array_equal(signals, np.arange(6)[:, None] * [1, -1, 2])
    assert "column 2 ('notes')" in caplog.text
