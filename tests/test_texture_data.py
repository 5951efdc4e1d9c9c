from collections import Counter

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import zoo
from _somatozoo.errors import InputError
from datamodules import TextureDataModule
from datamodules.downloads import data_sets

LABELS = ["silk", "wool"] * 4
LENGTHS = [9, 12, 7, 12, 10, 11, 8, 12]
TRIALS = [
    np.random.default_rng(trial).integers(-99, 99, (length, 3)) / 4 + 100
    for trial, length in enumerate(LENGTHS)
]


def padded(fill):
    signals = np.full((len(TRIALS), max(LENGTHS), 3), fill, float)
    for row, trial in zip(signals, TRIALS, strict=True):
        row[: len(trial)] = trial
    return signals


def write_table(path, header, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


def write_slide(path, signals, step_ms=20, header="time_ms,a,b,c"):
    return write_table(path, header, [(step_ms * t, *row) for t, row in enumerate(signals)])


def as_folders(folder):
    for trial, (label, signals) in enumerate(zip(LABELS, TRIALS, strict=True)):
        write_slide(folder / "set" / label / f"slide_{trial}.csv", signals)
    (folder / "set" / "README.txt").write_text("Two fabrics.")
    (folder / "set" / "silk" / "._slide_0.csv").write_bytes(b"\0\5\x16\7")
    return folder / "set"


def as_one_table(folder):
    rows = [
        (trial // 2, label, t / 50, *row)  # numbered afresh in each class
        for trial, (label, signals) in enumerate(zip(LABELS, TRIALS, strict=True))
        for t, row in enumerate(signals)
    ]
    return write_table(folder / "all.csv", "trial,label,time_s,a,b,c", rows)


def as_npz(folder):
    np.savez(folder / "a.npz", signals=padded(1e30), lengths=LENGTHS, labels=LABELS, rate_hz=50)
    return folder / "a.npz"


def as_nan_padded_hdf5(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file.update(signals=padded(np.nan), labels=np.array(LABELS, "S"))
        file.attrs["rate_hz"] = 50
    return folder / "a.h5"


def as_matlab_cells(folder):
    cells = {"signals": np.array(TRIALS, object), "labels": np.array(LABELS, object)}
    savemat(folder / "a.mat", cells | {"rate_hz": 50})
    return folder / "a.mat"


def as_matlab_matrices(folder):
    savemat(
        folder / "a.mat",
        {"signals": padded(0), "lengths": LENGTHS, "labels": LABELS, "rate_hz": 50},
    )
    return folder / "a.mat"


def as_named_files(folder):
    np.save(folder / "signals.npy", padded(np.nan))
    np.save(folder / "rate_hz.npy", 50)
    (folder / "labels.csv").write_text("label\n" + "\n".join(LABELS))
    return folder


FORMS = [
    as_folders,
    as_one_table,
    as_npz,
    as_nan_padded_hdf5,
    as_matlab_cells,
    as_matlab_matrices,
    as_named_files,
]


def contents(data):
    trials = (data[trial] for trial in range(len(data)))
    return sorted((each["label"], each["rate_hz"], each["signals"].tolist()) for each in trials)


EXPECTED = sorted((label, 50, each.tolist()) for label, each in zip(LABELS, TRIALS, strict=True))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_trials_and_converts(form, tmp_path, somatozoo):
    (tmp_path / "in").mkdir()
    path = form(tmp_path / "in")
    assert contents(TextureDataModule(path)) == EXPECTED
    out = somatozoo("convert", path, "--out", tmp_path / "out.h5").out
    assert "8 trials at 50 Hz, 3 channels, 2 classes" in out
    assert contents(TextureDataModule(tmp_path / "out.h5")) == EXPECTED


def test_convert_leaves_skin_data_to_the_skin_unless_told(tmp_path, somatozoo, refused):
    slide = write_slide(tmp_path / "a.csv", TRIALS[0])
    for option, family in (((), "skin"), (("--family", "texture"), "texture")):
        somatozoo("convert", slide, "--out", tmp_path / f"{family}.h5", *option)
        with h5py.File(tmp_path / f"{family}.h5") as file:
            assert file.attrs["family"] == family
    assert "'texture'" in refused(
        "convert", slide, "--out", tmp_path / "x.h5", "--family", "textur"
    )


@pytest.mark.parametrize(
    ("name", "family"),
    [("ortone2026", "skin"), ("eflesh", "skin"), ("openhdemg-sample", "force")],
)
def test_convert_tells_whose_a_data_set_is(name, family, real_data, tmp_path, somatozoo):
    real_data(name)
    somatozoo("convert", name, "--out", tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.attrs["family"] == family


def test_a_mistyped_label_does_not_split_a_trial(tmp_path):
    table = as_one_table(tmp_path)
    table.write_text(table.read_text().replace("0,silk,0.04", "0,Silk,0.04"))
    with pytest.raises(InputError, match="line 4: this row alone of trial 0 is labelled 'Silk'"):
        TextureDataModule(table)


def test_fabricslides_taxels_are_taken_by_name(tmp_path):
    header = ["timestamp", "proximity1", "proximity2", *(f"channel{n}" for n in range(1, 17))]
    rows = [[28 * t, 0, 0, *range(t, t + 16)] for t in range(5)]
    file = write_table(tmp_path / "a.csv", ",".join(header[::-1]), [row[::-1] for row in rows])
    trial = TextureDataModule.read_recording(str(file), None, 16)["trials"][0]
    assert trial.tolist() == [row[3:] for row in rows]


def test_a_clock_that_seldom_ticks_is_no_gap(tmp_path):
    rows = [(t // 10, t % 7) for t in range(101)]
    file = write_table(tmp_path / "a.csv", "time_ms,a", rows)
    recording = TextureDataModule.read_recording(str(file), None, 1)
    assert (len(recording["trials"][0]), recording["rate_hz"]) == (101, 10_000)


def test_split_folders_mark_the_trials(tmp_path):
    parts = ["train"] * 4 + ["val"] * 2 + ["test"] * 2
    for trial, (part, label) in enumerate(zip(parts, LABELS, strict=True)):
        write_slide(tmp_path / part / label / f"{trial}.csv", TRIALS[trial])
    data = TextureDataModule(tmp_path)
    assert sorted(next(iter(data.test_dataloader()))["length"].tolist()) == sorted(LENGTHS[6:])
    assert sorted(next(iter(data.val_dataloader()))["length"].tolist()) == sorted(LENGTHS[4:6])


def test_columns_are_matched_by_name(tmp_path):
    folder = as_folders(tmp_path)
    write_slide(folder / "wool" / "slide_1.csv", TRIALS[1][:, ::-1], header="time_ms,c,b,a")
    assert contents(TextureDataModule(folder)) == EXPECTED


def test_a_sample_logged_twice_is_dropped_but_a_coarse_clock_loses_none(tmp_path):
    rows = [(20 * t, *row) for t, row in enumerate(TRIALS[1])]
    twice = write_table(tmp_path / "twice.csv", "time_ms,a,b,c", rows[:5] + rows[4:])
    recording = TextureDataModule.read_recording(str(twice), None, 3)
    assert (recording["trials"][0].tolist(), recording["rate_hz"]) == (TRIALS[1].tolist(), 50)

    values = np.random.default_rng(0).integers(0, 2, 301)
    rows = [(t * 2 // 3, value) for t, value in enumerate(values)]
    recording = TextureDataModule.read_recording(
        str(write_table(twice, "time_ms,a", rows)), None, 1
    )
    assert (recording["trials"][0][:, 0].tolist(), recording["rate_hz"]) == (values.tolist(), 1500)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: write_slide(f, TRIALS[1][:, :2], header="time_ms,a,b"), "has 2 channels"),
        (lambda f: write_slide(f, TRIALS[1], header="time_ms,a,b,z"), "other names"),
        (lambda f: write_slide(f, TRIALS[1], step_ms=0.02), "50000 Hz, where 50 Hz is usual"),
        (lambda f: write_slide(f, TRIALS[1], step_ms=-20), "line 3: the time moves"),
        (lambda f: write_slide(f, TRIALS[1], step_ms=0), "the time never advances"),
        (lambda f: f.write_text(""), "empty"),
    ],
)
def test_a_bad_file_in_a_folder_is_named(spoil, message, tmp_path):
    folder = as_folders(tmp_path)
    spoil(folder / "wool" / "slide_1.csv")
    with pytest.raises(InputError, match=rf"wool.slide_1\.csv.*{message}"):
        TextureDataModule(folder)


def test_an_empty_column_in_one_file_of_a_folder_is_named(tmp_path, caplog):
    folder = as_folders(tmp_path)
    write_slide(folder / "wool" / "slide_1.csv", TRIALS[1] * [1, np.nan, 1])
    with pytest.raises(InputError, match=r"wool.slide_1\.csv.*has 2 channels"):
        TextureDataModule(folder)
    assert "slide_1.csv: column 3 ('b') is empty" in caplog.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": None}, "need labels"),
        ({"rate_hz": None}, "--data.rate_hz"),
        ({"labels": LABELS[:3]}, "3 labels. Put the trial axis first"),
        ({"labels": np.eye(8)}, "one number or name"),
        ({"labels": [0, 1, np.nan, 1, 0, 1, 0, 1]}, "NaN for trial 2"),
        ({"labels": [1] * 8}, "at least two"),
        ({"lengths": [0] * 8}, "'lengths' is 0 for trial 0"),
        ({"signals": padded(np.nan)[:, ::-1] * [1, np.nan, 1]}, "trial 0 of 'signals' has NaN"),
    ],
)
def test_bad_arrays_are_refused(changes, message, tmp_path):
    arrays = {"signals": padded(np.nan), "labels": LABELS, "rate_hz": 50} | changes
    np.savez(tmp_path / "a.npz", **{name: a for name, a in arrays.items() if a is not None})
    with pytest.raises(InputError, match=message):
        zoo.build("texture/classifier", TextureDataModule(tmp_path / "a.npz"))


@pytest.mark.parametrize(
    ("labels", "names"),
    [([3, 10], ["3", "10"]), ([3.0, 10.0], ["3", "10"]), (np.float32([0.1, 2]), ["0.1", "2"])],
)
def test_numbers_name_classes(labels, names, tmp_path):
    np.savez(tmp_path / "a.npz", signals=padded(0)[:2], labels=labels, rate_hz=50)
    assert TextureDataModule(tmp_path / "a.npz").labels.tolist() == names


@pytest.mark.parametrize("seed", range(3))
def test_a_drawn_split_keeps_the_shares_and_trains_every_class(seed, tmp_path):
    labels = np.repeat(["a", "b", "once", "twice"], [60, 40, 1, 2])
    np.savez(tmp_path / "a.npz", signals=np.ones((103, 2, 1)), labels=labels, rate_hz=1)
    split = TextureDataModule(tmp_path / "a.npz", split_seed=seed).split
    assert set(labels[split == 0]) == set(labels)
    tested = Counter(labels[split == 2])
    assert abs(tested["a"] - 12) <= 1 and abs(tested["b"] - 8) <= 1
    folds = [TextureDataModule(tmp_path / "a.npz", fold=k, split_seed=seed).split for k in range(5)]
    assert ((np.array(folds) == 2).sum(0) == 1).all()


def test_offsets_go_by_default_only_from_fabricslide(tmp_path):
    header = "timestamp, proximity1, proximity2, " + ", ".join(f"channel{i + 1}" for i in range(16))
    taxels = np.random.default_rng(0).integers(40, 200, (6, 16))
    for name in ("Linen_F120_V-50mmps_0", "Linen_F120_V10mmps_0", "Denim_F150_V120mmps_1"):
        rows = [(9000 + 28 * t, 0, 65535, *row) for t, row in enumerate(taxels)]
        write_table(tmp_path / "slides" / "data" / "fabric" / f"{name}.csv", header, rows)
    data = TextureDataModule(tmp_path / "slides")
    assert (data.labels.tolist(), data.split.tolist()) == (["Denim", "Linen", "Linen"], [1, 0, 2])
    assert data[0]["rate_hz"] == pytest.approx(1000 / 28, rel=1e-5)
    assert np.array_equal(data[0]["signals"], taxels - taxels[0])
    kept = TextureDataModule(tmp_path / "slides", remove_offset=False)
    assert np.array_equal(kept[0]["signals"], taxels)

    TextureDataModule.convert([str(tmp_path / "slides")], tmp_path / "a.h5", None)
    stored = TextureDataModule(tmp_path / "a.h5")
    assert (contents(stored), stored.split.tolist()) == (contents(data), [1, 0, 2])
    with pytest.raises(InputError, match="there are 10, 50, 120 mm/s"):
        TextureDataModule(tmp_path / "slides", test_speeds_mm_s=[55])
    own = TextureDataModule(as_npz(tmp_path), remove_offset=True)
    assert np.array_equal(own[0]["signals"], TRIALS[0] - TRIALS[0][0])


@pytest.mark.parametrize(("period_mm", "speed_mm_s"), [(0.5, 10), (3.0, 10), (1.3, 26)])
def test_the_simulated_shear_has_the_blurred_square_waves_fundamental(period_mm, speed_mm_s):
    quiet = dict.fromkeys(["noise_v", "speed_spread", "load_spread", "ridge_spread"], 0)
    chosen = {"periods_mm": [period_mm], "speed_mm_s": speed_mm_s, "slide_s": 30, "load_mn": 800}
    signals = TextureDataModule(simulator=quiet | chosen | {"repeats": 1})[0]["signals"]
    spectrum = 2 * np.abs(np.fft.rfft(signals[:, 0] - signals[:, 1])) / len(signals)
    assert spectrum.argmax() / 30 == pytest.approx(speed_mm_s / period_mm)
    blur = np.exp(-2 * (np.pi * 0.08 / period_mm) ** 2)
    assert spectrum.max() == pytest.approx(2e-3 * 4 / np.pi * blur, rel=0.01)


def test_a_session_is_the_papers():
    data = TextureDataModule(simulator={"protocol": "pairs", "sessions": 1})
    pairs = Counter((*data[t]["periods_mm"].tolist(), data[t]["label"]) for t in range(len(data)))
    expected = {(1.5, 1.5, "same"): 4}
    for coarse, fine in ((2, 1), (3, 1), (3, 0.5)):
        expected |= {(coarse, fine, "coarser"): 2, (fine, coarse, "finer"): 2}
    assert pairs == expected
    assert data[0]["slides_s"].tolist() == [[4, 6], [15, 17]]
    assert data[0]["length"] == 19 * 380


def test_fabricslide_is_pinned_with_its_licence():
    pinned = data_sets()["fabricslide"]
    assert Counter(name.split("/")[1] for name in pinned.files) == {"fabric": 966, "board": 24}
    assert pinned.licence == "MIT" and "/eceb7716027cd1bcb5e614927f4cc2d0904adb25/" in pinned.url
