"""Files as people save them: other column orders, units and rates, and what folders collect."""

import gzip
import io
import shutil
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import torch

import zoo
from _somatozoo.errors import InputError
from datamodules import SkinDataModule, TextureDataModule
from datamodules.channels import order_for_model
from datamodules.live import read_samples
from datamodules.motor_units.readers import read_units
from datamodules.skin.readers import read_presses
from datamodules.tables import read_table, read_words
from datamodules.texture.readers import read_slides
from tests import skins
from tests.format_files import make
from zoo.config import load_config
from zoo.models.checks import check_strength
from zoo.wiring import data_for_model

FILES = Path(make.__file__).parent / "1"
RANDOM = np.random.default_rng(0).normal(size=(40, 4)).round(4)


def write(path, columns, order=None):
    names = list(order or columns)
    rows = [names, *zip(*(np.asarray(columns[name]).tolist() for name in names), strict=True)]
    path.write_text("\n".join(",".join(map(str, row)) for row in rows) + "\n", encoding="utf-8")
    return path


def labelled_table(family):
    """The fixture's trials as columns, and the names of the channels among them."""
    arrays = make.arrays(family)
    trials, samples, channels = arrays["signals"].shape
    names = [f"site {letter}" for letter in "qwertyuiopasdfghjklzx"[:channels]]
    columns = {"trial": np.repeat(range(trials), samples)}
    columns["rate_hz"] = np.full(trials * samples, arrays["rate_hz"])
    if family == "skin":
        columns["x_mm"], columns["y_mm"] = np.repeat(arrays["positions_mm"], samples, 0).T
    else:
        columns["label"] = np.repeat(["1mm", "3mm"], samples)
    return columns | dict(zip(names, arrays["signals"].reshape(-1, channels).T, strict=True)), names


@pytest.mark.parametrize("family", ["skin", "texture"])
def test_a_model_takes_channels_by_name(family, tmp_path, somatozoo, refused, monkeypatch):
    columns, names = labelled_table(family)
    columns[names[0]] = 1.5 * columns[names[0]]
    clean = write(tmp_path / "clean.csv", columns)
    other = write(
        tmp_path / "other.csv",
        columns | {"spare": columns[names[0]]},
        ["spare", *reversed(columns)],
    )
    data = (SkinDataModule if family == "skin" else TextureDataModule)(clean)
    checkpoint = torch.load(FILES / f"{family}.ckpt", weights_only=True)
    checkpoint["somatozoo"]["provenance"]["data"]["channel_names"] = data.describe()[
        "channel_names"
    ]
    torch.save(checkpoint, model := tmp_path / "model.ckpt")

    somatozoo("convert", other, "--out", tmp_path / "other.h5")
    for command in (["predict", model], ["evaluate", model, "--json", "--data.path"]):
        expected = somatozoo(*command, clean).out
        assert somatozoo(*command, other).out == expected
        assert somatozoo(*command, tmp_path / "other.h5").out == expected
        write(tmp_path / "less.csv", columns, [name for name in columns if name != names[1]])
        assert "lack site_w" in refused(*command, tmp_path / "less.csv")
    # The training data in another order is still known as the training data.
    matched = data_for_model(zoo.load(model), {"data.path": str(other)})
    assert matched.fingerprint == data.fingerprint

    def piped(order):
        content = write(tmp_path / "piped.csv", columns, order).read_bytes()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
        return somatozoo("predict", model, "-", "--rate-hz", columns["rate_hz"][0]).out

    assert piped(names[::-1]) == piped(names)


@pytest.mark.parametrize(
    ("names", "trained", "order", "warning"),
    [
        ("b a", {"channel_names": ["a", "b"]}, [1, 0], ""),
        ("fbg_02 fbg_01", {"channel_names": ["fbg1", "fbg2"]}, [1, 0], ""),
        ("a c", {"channel_names": ["a", "b"]}, None, "by their position"),
        ("s1 s2 s3", {"channel_names": ["c3", "c1", "c2"]}, [2, 0, 1], "by their numbers"),
        ("s1 s10 s2", {"name": "forearm_sim"}, [0, 2, 1], "by number"),
        ("s1 s10 s2", {"name": "/a.npz", "channel_names": None}, [0, 2, 1], "by number"),
        ("s1 s10 s2", {"name": "/a.csv"}, None, "as they stand"),
        ("s1 s2 s10", {"name": "forearm_sim"}, None, ""),
        ("x1 y1 x0 y0", {"name": "eflesh"}, None, ""),
    ],
)
def test_how_channels_are_matched(names, trained, order, warning, caplog):
    assert order_for_model(names.split(), trained) == order
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


def test_joined_skin_files_are_matched_by_name(tmp_path, somatozoo):
    columns = dict(zip("abcd", RANDOM.T, strict=True))
    files = write(tmp_path / "1.csv", columns), write(tmp_path / "2.csv", columns, "cadb")
    somatozoo("convert", *files, "--rate-hz", 100, "--out", tmp_path / "a.h5")
    assert [trial.tolist() for trial in read_presses(tmp_path / "a.h5").signals] == [
        RANDOM.tolist()
    ] * 2


def test_a_folder_of_arrays_with_headers_words_and_litter(tmp_path):
    write(tmp_path / "Signals.csv", {"b": RANDOM[:3, 0], "a": RANDOM[:3, 1]})
    write(tmp_path / "positions_mm.csv", {"y (mm)": [4, 5, 6], "x (mm)": [10, 20, 30]})
    write(tmp_path / "split.csv", {"": [0, 1, 2], "split": ["Train", "test", "val"]})
    presses = read_presses(tmp_path)
    assert presses.positions_mm[:, 0].tolist() == [[10, 4], [20, 5], [30, 6]]
    assert (presses.split.tolist(), presses.channel_names) == ([0, 2, 1], ["b", "a"])


@pytest.mark.parametrize("read", [read_presses, read_slides, read_units])
def test_what_systems_leave_in_a_folder_is_no_data(read, tmp_path):
    family = {read_presses: "skin", read_slides: "texture", read_units: "force"}[read]
    shutil.copy(FILES / f"{family}.h5", tmp_path)
    for name in ("._a.h5", "~$a.xlsx", "Thumbs.db", "desktop.ini", "README.txt"):
        (tmp_path / name).write_bytes(b"\0\5")
    read(tmp_path)


@pytest.mark.parametrize(
    "text", ["a b\nc\n", "Label\r\na b\r\n\r\nc", '"a b","c"', ",0\n0,a b\n1,c\n", "a b;\nc;\n"]
)
def test_lists_of_words(text, tmp_path):
    (tmp_path / "labels").write_text(text, encoding="utf-16", newline="")
    assert read_words(tmp_path / "labels", ["label"]) == ["a b", "c"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("force\n12,5\n13,25\n", [[12.5], [13.25]]),
        ("12,5\n13,05\n", [[12.5], [13.05]]),
        ("12\n13\n13,5\n", [[12], [13], [13.5]]),
        ("a,b\n12,5\n13,25\n", [[12, 5], [13, 25]]),
        ("12,5\n13,25\n", [[12, 5], [13, 25]]),
    ],
)
def test_one_column_with_decimal_commas(text, expected, tmp_path):
    (tmp_path / "a").write_text(text)
    assert read_table(tmp_path / "a").numbers().tolist() == expected


def test_a_gzipped_table_and_a_workbook_with_notes(tmp_path):
    (tmp_path / "a").write_bytes(gzip.compress(b"unit,time_s\n0,0.5\n"))
    assert read_units(tmp_path / "a").trials[0].spike_times_s.tolist() == [0.5]
    book = openpyxl.Workbook()
    book.active.append(["Recorded on day", 2])
    for title in ("left", "right"):
        sheet = book.create_sheet(title)
        for row in RANDOM.tolist():
            sheet.append(row)
        book.save(tmp_path / f"{title}.xlsx")
    assert read_table(tmp_path / "left.xlsx").numbers().tolist() == RANDOM.tolist()
    with pytest.raises(InputError, match="the sheets left, right"):
        read_table(tmp_path / "right.xlsx")


def test_labels_in_two_spellings_and_in_another_code_page(tmp_path, caplog):
    write(tmp_path / "a", {"label": ["crêpe", "cre\u0302pe"], "a": [1, 2], "note": ["x", "y"]})
    assert read_slides(tmp_path / "a").labels == ["crêpe"]
    assert "code page" not in caplog.text
    (tmp_path / "a").write_text("label,a\nшёлк,1\nшёлк,2\n", encoding="cp1251")
    read_slides(tmp_path / "a")
    assert "another code page" in caplog.text


def test_a_config_as_windows_saves_it(tmp_path):
    text = "family:\xa0skin\r\nmodel: {}\r\ntrainer: {gradient_clip_val: 1e-3, max_time: '1e3'}\r\n"
    (tmp_path / "a.yaml").write_bytes(text.encode("utf-8-sig"))
    config = load_config(tmp_path / "a.yaml")
    assert (config.family, config.trainer) == (
        "skin",
        {"gradient_clip_val": 0.001, "max_time": "1e3"},
    )


@pytest.mark.parametrize(
    "above",
    ["Run 3\n\nindex,a,b,c\n-,nm,nm,nm\n", "sep=,\n,a,b,c\n", "Time (s),FBG 1,FBG 2,FBG 3\n"],
)
def test_a_pipe_may_begin_like_any_table(above):
    pipe = io.BufferedReader(io.BytesIO(f"{above}0,1.5,2,3\n,,,\n1,4,5,6\n".encode()))
    assert [x.tolist() for _, x in read_samples(pipe, 3)] == [[1.5, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize("rate_hz", [10, 100])
def test_a_pipes_clock_is_compared_with_the_stated_rate(rate_hz, caplog):
    text = "time_s,a\n" + "".join(f"{k / 10},0\n" for k in range(50))
    list(read_samples(io.BufferedReader(io.BytesIO(text.encode())), 1, None, rate_hz))
    assert caplog.text.count("is the rate another?") == (rate_hz == 100)


@pytest.mark.parametrize("read", [read_presses, read_slides])
@pytest.mark.parametrize("clock", ["index", "timestamp", "time"])
@pytest.mark.parametrize("gap", [0, 9])
def test_a_gap_in_a_clock_without_a_unit_is_named(read, clock, gap, tmp_path, caplog):
    times = [k + gap * (k >= 30) for k in range(40)]
    times = [f"12:00:{k:02}.5" for k in times] if clock == "time" else times
    file = write(tmp_path / "a", {clock: times, "a": RANDOM[:, 0], "b": RANDOM[:, 1]})
    if gap and clock == "time":  # the others may count something else
        with pytest.raises(InputError, match="line 32: the time moves by 10 s"):
            read(file, 1)
        return
    read(file, 1)
    assert ("line 32: the time moves by 10" in caplog.text) == bool(gap) == bool(caplog.text)


def test_trials_of_two_rates_in_one_table_are_named(tmp_path, caplog):
    times_s = np.r_[np.arange(20) / 100, np.arange(20) / 50]
    read_slides(
        write(tmp_path / "a", {"trial": [0] * 20 + [1] * 20, "time_s": times_s, "a": RANDOM[:, 0]})
    )
    assert "different rates" in caplog.text


@pytest.mark.parametrize("family", ["skin", "texture", "force"])
def test_joined_files_are_resampled(family, tmp_path, somatozoo):
    arrays = make.arrays(family)
    rate, name = ("force_rate_hz", "force_pct_mvc") if family == "force" else ("rate_hz", "signals")
    arrays.pop("force_n", None)
    halved = arrays[name][::2] if family == "force" else arrays[name][:, ::2]
    np.savez(tmp_path / "fast.npz", **arrays)
    np.savez(tmp_path / "slow.npz", **arrays | {name: halved, rate: arrays[rate] / 2})
    out = tmp_path / "both.h5"
    said = somatozoo("convert", tmp_path / "slow.npz", tmp_path / "fast.npz", "--out", out).err
    assert "slow.npz: its rate is" in said and "resampled" in said
    if family == "force":
        assert read_units(out).trials[0].force[:, 0].tolist() == halved.repeat(2).tolist()
    else:
        both = (read_presses if family == "skin" else read_slides)(out)
        assert (both.signals[0].tolist(), both.rate_hz) == (
            halved[0].repeat(2, 0).tolist(),
            arrays[rate],
        )


def test_padding_takes_no_room_in_a_store(tmp_path, somatozoo):
    signals = np.full((20, 5000, 4), np.nan)
    signals[:, :40], signals[0] = RANDOM, 1
    np.savez(tmp_path / "a.npz", signals=signals, labels=[0, 1] * 10, rate_hz=50)
    somatozoo("convert", tmp_path / "a.npz", "--out", tmp_path / "a.h5")
    assert (tmp_path / "a.h5").stat().st_size < signals.nbytes / 30
    assert read_slides(tmp_path / "a.h5").trial(7).tolist() == RANDOM.tolist()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("sensor_positions_mm", lambda _: RANDOM[:9, :2] / 50, "sensors' positions .* in metres"),
        ("positions_mm", lambda points_mm: 1000 * points_mm, "in micrometres"),
    ],
)
def test_positions_in_another_unit(name, change, message, tmp_path):
    arrays = skins.recordings()
    np.savez(tmp_path / "a.npz", **arrays | {name: change(arrays.get(name))})
    with pytest.raises(InputError, match=message):
        SkinDataModule(tmp_path / "a.npz")
    with pytest.raises(InputError, match="x and y are in cm"):
        read_presses(write(tmp_path / "a", {"x (cm)": [1, 2], "y (cm)": [3, 4], "a": [5, 6]}))


def test_swapped_axes_and_dead_channels_are_named(tmp_path, caplog):
    arrays = skins.recordings() | {"labels": [0, 1] * 6}
    del arrays["force_n"]
    np.savez(tmp_path / "a.npz", **arrays)
    SkinDataModule(tmp_path / "a.npz"), TextureDataModule(tmp_path / "a.npz")
    assert not caplog.text
    np.savez(tmp_path / "a.npz", **arrays | {"signals": arrays["signals"].swapaxes(1, 2)})
    SkinDataModule(tmp_path / "a.npz"), TextureDataModule(tmp_path / "a.npz")
    assert caplog.text.count("50 channels of only 9 samples") == 2
    arrays["signals"][..., 4] = 0
    np.savez(tmp_path / "a.npz", **arrays)
    SkinDataModule.read_recording(str(tmp_path / "a.npz"), None, 9)
    assert "channels [4] (from 0) never change" in caplog.text


@pytest.mark.parametrize("factor", [1e-3, 1e-9])
def test_real_presses_in_a_larger_unit_are_refused_and_real_rest_is_not(factor, real_data):
    encoder = zoo.load("skin/sf_dir.forearm_sim").encoder
    signals = read_presses(real_data("forearm-presses"), 100).trial(0)
    windows = [signals[k : k + n] for n in (20, 100, 300) for k in range(0, len(signals) - n, n)]
    at_rest = [each for each in windows if np.abs(each).max() < 0.005]
    assert len(at_rest) > 100
    for each in at_rest:
        check_strength(encoder, [each], removes_offset=False)
    for each in [signals, *read_presses(real_data("ortone2026")).signals]:
        with pytest.raises(InputError, match="Is the unit another"):
            check_strength(encoder, [factor * each], removes_offset=False)


@pytest.mark.parametrize("family", ["skin", "texture"])
def test_signals_too_small_by_a_unit_are_refused(family, tmp_path, refused):
    arrays = make.arrays(family) | ({"labels": ["1mm", "3mm"]} if family == "texture" else {})
    np.savez(small := tmp_path / "a.npz", **arrays | {"signals": arrays["signals"] / 1000})
    model = FILES / f"{family}.ckpt"
    for command in (["predict", model, small], ["evaluate", model, "--data.path", small]):
        assert "Is the unit another" in refused(*command)
