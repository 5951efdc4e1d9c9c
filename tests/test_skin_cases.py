"""Skin recordings as labs make them: damaged, in loggers' layouts, and in tables to train on."""

import io
import json
import sys

import numpy as np
import pandas as pd
import pytest

import datamodules
import zoo
from datamodules.live import read_samples
from datamodules.skin.readers import read_presses
from tests.cases import SKIN, warnings

MODEL = "skin/sf_dir.forearm_sim"
RATE = ("--rate-hz", 100)
CLEAN = np.loadtxt(SKIN / "clean.csv", delimiter=",", skiprows=1)[:, 1:]


def contacts(outcome):
    return np.loadtxt(outcome.out.splitlines()[1:], delimiter=",", ndmin=2)[:, 1:]


@pytest.fixture(scope="module")
def model():
    return zoo.load_model(MODEL)


@pytest.fixture(scope="module")
def expected(model):
    return np.array(model.predict(CLEAN, 100, noise=False))[:, 1:]


def assert_same(found, expected):
    np.testing.assert_allclose(found[:, :2], expected[:, :2], atol=0.05)
    assert np.linalg.norm(found[:, 2:] - expected[:, 2:], axis=1).max() < 1


def test_the_clean_presses_are_found(expected):
    assert np.linalg.norm(expected[:, 2:] - [(-26.4, 52.6), (60.7, 63.2)], axis=1).max() < 3


CASES = {
    "clean.csv": "",
    "offset.csv": "",
    "dropped_samples.csv": "25 missing samples",
    "out_of_order.csv": "line 133",
    "one_nan.csv": "line 62",
    "one_glitch.csv": "line 132",
    "cut_off.csv": "line 241",
    "restarted.csv": "line 127",
    "starts_mid_line.txt": "line 1 ",
    "serial_start.txt": "",
    "lost_characters.txt": "line 131",
    "thousands.csv": "",
    "clock_stamps.csv": "",
    "day_first_dates.csv": "",
    "rostopic.csv": "",
    "ros2_topic.csv": "",
    "enlight_sensors.txt": "",
    "enlight_peaks.txt": "",
    "illumisense.txt": "",
    "catman.asc": "",
    "tekscan.asf": "",
    "unwired_channels.lvm": "",
    "recording.parquet": "",
    "recording.tdms": "",
}
WITHOUT_A_CLOCK = ("starts_mid_line.txt", "serial_start.txt", "lost_characters.txt")


@pytest.mark.parametrize("name", CASES)
def test_a_file_gives_the_clean_contacts_and_names_its_damage_once(name, expected, somatozoo):
    rate = RATE if name in WITHOUT_A_CLOCK else ()
    outcome = somatozoo("predict", MODEL, SKIN / name, "--no-noise", *rate)
    assert_same(contacts(outcome), expected)
    assert [CASES[name] in line for line in warnings(outcome)] == [True] * bool(CASES[name])


@pytest.mark.parametrize(
    "name",
    [
        *("offset.csv", "dropped_samples.csv", "out_of_order.csv", "one_nan.csv"),
        *("one_glitch.csv", "cut_off.csv", "restarted.csv", *WITHOUT_A_CLOCK),
        *("clock_stamps.csv", "rostopic.csv", "ros2_topic.csv"),
    ],
)
def test_a_pipe_survives_the_same_damage(name, expected, somatozoo, monkeypatch):
    pipe = io.BufferedReader(io.BytesIO((SKIN / name).read_bytes()))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(pipe))
    outcome = somatozoo("predict", MODEL, "-", "--no-noise", *RATE)
    assert_same(contacts(outcome), expected)
    assert len(warnings(outcome)) == bool(CASES[name])


def test_stamps_contradict_a_stated_rate(refused, somatozoo):
    predict = "predict", MODEL, SKIN / "day_first_dates.csv"
    assert "50 Hz" in refused(*predict, *RATE)
    assert somatozoo(*predict).out == somatozoo(*predict, "--rate-hz", 50).out


STEPS_S = np.arange(240) / 100
MIDNIGHT = pd.Timestamp("2025-03-31 23:59:59") + pd.to_timedelta(STEPS_S.round(2), "s")


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("Time", STEPS_S),
        ("timestamp", 1741944600 + STEPS_S),
        ("timestamp", 1741944600_000 + 10 * np.arange(240)),
        ("Host time [us]", 10_000 * np.arange(240) + np.arange(240) % 3 * 900),
        ("millis", (2**32 - 1000 + 10 * np.arange(240)) % 2**32),
        ("when", MIDNIGHT.strftime("%m/%d/%Y %I:%M:%S.%f %p")),
        ("Zeit", MIDNIGHT.strftime("%d.%m.%Y %H:%M:%S,%f")),
        ("utc", MIDNIGHT.strftime("%Y-%m-%dT%H:%M:%S.%f+01:00")),
        ("stamp", MIDNIGHT.strftime("%Y%m%d_%H%M%S.%f")),
        ("file", MIDNIGHT.strftime("%Y-%m-%d %H-%M-%S-%f")),
        ("local", MIDNIGHT.strftime("%Y-%m-%d %H:%M:%S.%f CET")),
        ("timestamp", 638775378 * 10**9 + 100_000 * np.arange(240)),  # of .NET
        ("elapsedMs", 10 * np.arange(240)),
        ("ms", 10 * np.arange(240)),
        ("ts", 1741944600 + STEPS_S),
        ("Time (h)", STEPS_S / 3600),
        ("time", [f"{10 * k} ms" for k in range(240)]),
        ("elapsed", pd.to_timedelta(STEPS_S.round(2), "s")),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_stamps_in_any_spelling_give_the_rate_and_show_a_gap(name, times, tmp_path):
    table = pd.DataFrame(CLEAN).add_prefix("fbg")
    table.insert(0, name, times)
    table.drop(index=[130, 131]).to_csv(tmp_path / "log.csv", index=False)
    presses = read_presses(tmp_path / "log.csv")
    assert presses.rate_hz == pytest.approx(100, rel=1e-3)
    np.testing.assert_array_equal(presses.trial(0)[132:], CLEAN[132:])


NAMES, ROWS = [f"fbg{k}" for k in range(21)], CLEAN.tolist()


def joined(*cells):
    return ",".join(map(str, cells))


LAYOUTS = {
    "seconds and nanoseconds": [joined("sec", "nanosec", *NAMES)]
    + [joined(1741944600 + k // 100, k % 100 * 10**7, *x) for k, x in enumerate(ROWS)],
    "a stamp and milliseconds": [joined("Time", "ms", *NAMES)]
    + [joined(f"{MIDNIGHT[k]:%X}", k % 100 * 10, *x) for k, x in enumerate(ROWS)],
    "stamps among spaces": [
        " ".join([f"{MIDNIGHT[k]:%F %X.%f}", *map(str, x)]) for k, x in enumerate(ROWS)
    ],
    "units in cells": [joined("t", *NAMES)]
    + [joined(f"{k / 100}s", *(f"{v} nm" for v in x)) for k, x in enumerate(ROWS)],
    "JSON lines": [
        json.dumps({"time_s": k / 100} | dict(zip(NAMES, x, strict=True)))
        for k, x in enumerate(ROWS)
    ],
    "sensors in turn": ["time_s,sensor,value"]
    + [joined(k / 100, NAMES[c], x[c]) for k, x in enumerate(ROWS) for c in range(21)],
    "sensor after sensor": ["time_s,channel,value"]
    + [joined(k / 100, c, x[c]) for c in range(21) for k, x in enumerate(ROWS)],
    "lists": ["# fs=100, unit=nm", *map(str, ROWS)],
    "bytes": ["Sampling interval: 10 ms", *(str(f"{joined(*x)}\r\n".encode()) for x in ROWS)],
    "semicolons at the ends": ["Data rate: 100 Hz", *(f"{joined(*x)};" for x in ROWS)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_scripts_print_is_read_as_the_clean_file(layout, tmp_path, caplog):
    (tmp_path / "log").write_text("\n".join(LAYOUTS[layout]))
    presses = read_presses(tmp_path / "log")
    np.testing.assert_array_equal(presses.trial(0), CLEAN)
    assert (presses.rate_hz, caplog.text) == (100, "")


@pytest.mark.parametrize("layout", ["seconds and nanoseconds", "lists", "bytes"])
def test_what_scripts_print_can_be_piped(layout):
    pipe = io.BufferedReader(io.BytesIO("\n".join(LAYOUTS[layout][layout == "bytes" :]).encode()))
    np.testing.assert_array_equal([x for _, x in read_samples(pipe, 21, None, 100)], CLEAN)


def test_a_restart_at_rest_is_not_taken_for_rows_sent_again(tmp_path):
    parts = [np.r_[np.zeros((9, 21)), CLEAN[start : start + 100]] for start in (0, 130)]
    rows = [joined(k / 100, *x) for part in parts for k, x in enumerate(part.tolist())]
    (tmp_path / "log").write_text("\n".join([joined("time_s", *NAMES), *rows]))
    presses = read_presses(tmp_path / "log")
    np.testing.assert_array_equal(presses.trial(0), np.concatenate(parts))
    assert presses.rate_hz == 100


def test_an_unwired_column_is_named_and_left_out(tmp_path, caplog):
    header, *rows = (SKIN / "clean.csv").read_text().split()
    (tmp_path / "log").write_text("\n".join([f"{header},spare", *(f"{x},NaN" for x in rows)]))
    np.testing.assert_array_equal(read_presses(tmp_path / "log").trial(0), CLEAN)
    assert "column 23 ('spare') is empty" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda lines: lines[:50] + lines[170:], "line 51: the time moves by 1.21 s"),
        (lambda lines: [x if k % 3 else x[:30] for k, x in enumerate(lines, 1)], "line "),
        (
            lambda lines: lines[:60] + [x.rpartition(",")[0] + ",nan" for x in lines[60:]],
            "line 61, column 22",
        ),
    ],
)
def test_large_damage_is_refused(spoil, message, refused, tmp_path):
    (tmp_path / "log.csv").write_text("\n".join(spoil((SKIN / "clean.csv").read_text().split())))
    assert message in refused("predict", MODEL, tmp_path / "log.csv")


@pytest.mark.parametrize("seed", range(4))
def test_a_position_does_not_hang_on_the_noise(seed, somatozoo):
    found = contacts(somatozoo("predict", MODEL, SKIN / "unsteady_position.csv", "--seed", seed))
    assert np.linalg.norm(found[0, 2:] - (42.0, 23.1)) < 5


def test_a_dataframe_is_matched_by_name(model, monkeypatch):
    names = [f"site {letter}" for letter in "qwertyuiopasdfghjklzx"]
    monkeypatch.setitem(
        model.provenance["data"], "channel_names", [n.replace(" ", "_") for n in names]
    )
    table = pd.DataFrame(CLEAN, columns=names).assign(time_s=STEPS_S).iloc[:, ::-1]
    expected, stream = model.predict(CLEAN, 100), model.stream(100)
    assert model.predict(table, 100) == model.predict([table], 100) == expected
    (
        stream.push(table[:100]),
        stream.push(table.iloc[100]),
        stream.push(table[101:].to_records(index=False)),
    )
    assert stream.contacts == expected
    with pytest.raises(zoo.InputError, match="lack site_w"):
        model.predict(table.drop(columns="site w"), 100)
    data = datamodules.from_arrays(
        signals=[table[names], table[names[::-1]]], rate_hz=100, labels=[0, 1]
    )
    assert data.channel_names[:2] == ["site_q", "site_w"]
    np.testing.assert_array_equal(data[0]["signals"], data[1]["signals"])


def test_tables_of_presses_hold_the_same_trials(caplog):
    clean, jittered, cut = (
        read_presses(SKIN / name)
        for name in ("trials_clean.csv", "trials_jitter.csv", "recording_and_presses")
    )
    np.testing.assert_allclose(jittered.positions_mm, clean.positions_mm, atol=0.02)
    np.testing.assert_array_equal(cut.positions_mm, clean.positions_mm)
    whole = [np.concatenate([each.trial(k) for k in range(40)]) for each in (clean, cut)]
    np.testing.assert_array_equal(*whole)
    assert all(cut.trial(k)[[0, -1]].max() < 10 < cut.trial(k).max() for k in range(40))
    assert not caplog.text


def trained(name, updates=300):
    return zoo.train("skin/accurate", SKIN / name, overrides={"updates": updates})


def error_mm(task):
    return task.provenance["metrics"]["median_error_mm"]


@pytest.mark.slow
def test_the_tables_of_presses_train_alike(caplog, somatozoo, tmp_path):
    clean = trained("trials_clean.csv")
    assert error_mm(clean) < 1.2
    assert error_mm(trained("trials_jitter.csv")) == pytest.approx(error_mm(clean), abs=0.3)
    assert error_mm(trained("recording_and_presses")) < 1.5
    assert not [each for each in caplog.records if each.levelname == "WARNING"]
    clean.held_out(datamodules.load(SKIN / "trials_dead_channel.csv"))
    assert "channels taxel4 hold only noise" in caplog.text
    assert "no response in channel taxel4" in caplog.text


@pytest.mark.slow
def test_a_robots_log_scores_as_its_presses_do(caplog):
    assert 1 < error_mm(trained("robot_log_by_press.csv", 200)) < 4
    assert not [each for each in caplog.records if each.levelname == "WARNING"]
    assert 1 < error_mm(trained("robot_log.csv", 200)) < 6


@pytest.mark.parametrize(("line", "trial"), [(14, 0), (89, 3)])
def test_a_stray_value_is_named_before_training_and_leaves_the_scales(
    line, trial, tmp_path, caplog
):
    lines = (SKIN / "trials_clean.csv").read_text().split()
    cells = lines[line - 1].split(",")
    lines[line - 1] = ",".join([*cells[:6], "65535", *cells[7:]])
    (tmp_path / "stray.csv").write_text("\n".join(lines))
    stray, clean = (
        zoo.build("skin/accurate", file)
        for file in (tmp_path / "stray.csv", SKIN / "trials_clean.csv")
    )
    assert (
        f"stray.csv: in trial {trial} (counted from 0), line {line}, column 7 is 65535"
        in caplog.text
    )
    assert stray.encoder.largest == clean.encoder.largest
    np.testing.assert_allclose(stray.encoder.scale, clean.encoder.scale, rtol=0.01)


def test_labels_stay_as_written(tmp_path):
    labels = ["1.1", "1.10", "1.2", "007", "7", "1e3", "None"]
    rows = [f"{trial},{label},{k % 3}" for trial, label in enumerate(labels) for k in range(4)]
    (tmp_path / "a.csv").write_text("\n".join(["trial,label,a", *rows]))
    assert datamodules.load(tmp_path / "a.csv", rate_hz=10).trials.labels == labels


def test_a_continuous_recording_is_cut_at_its_labels(tmp_path):
    values = np.random.default_rng(0).normal(size=60).round(3)
    labels = np.repeat(["silk", "", "wool", "silk"], 15)
    table = pd.DataFrame({"time_ms": 5000 + 20 * np.arange(60), "a": values})
    table.assign(label=labels).to_csv(tmp_path / "one.csv", index=False)
    (folder := tmp_path / "two").mkdir()
    table.to_csv(folder / "recording.csv", index=False)
    (folder / "events.tsv").write_text(
        "onset\tduration\ttrial_type\n0\t.3\tsilk\n.6\t.3\twool\n.9\t.3\tsilk"
    )
    for path in (tmp_path / "one.csv", folder):
        trials = datamodules.load(path).trials
        assert (trials.labels, trials.rate_hz) == (["silk", "wool", "silk"], 50)
        np.testing.assert_array_equal(
            [trials.trial(k)[:, 0] for k in range(3)], values[labels != ""].reshape(3, 15)
        )
    (folder / "events.tsv").write_text("start,end,label\n0,300,silk\n600,900,wool\n")
    with pytest.raises(zoo.InputError, match=r"line 2 runs from 0 to 300 s.*Is the unit another"):
        datamodules.load(folder)


def test_what_cannot_fit_is_refused_at_once(refused, tmp_path):
    train = "train", "--out", tmp_path / "run", "--config"
    said = refused(*train, SKIN / "huge_network.yaml", "--data.path", SKIN / "trials_clean.csv")
    assert "map.neurons is 40,000,000" in said and "GB of memory" in said
    for config, key in (
        ("skin/sf_dir", "presses"),
        ("texture/classifier", "repeats"),
        ("force/adexp", "trials"),
    ):
        assert f"so many {key}" in refused(*train, config, f"--data.simulator.{key}", 10**9)


def test_inspect_shows_what_was_read(somatozoo, tmp_path):
    def facts(*arguments):
        outcome = somatozoo("inspect", *arguments, "--json")
        assert not warnings(outcome)
        return json.loads(outcome.out)

    expected = {"format": "catman", "rate_hz": 100, "channels": 21, "units": ["nm"], "trials": 1}
    assert (expected | {"repairs": [], "doubts": []}).items() <= facts(SKIN / "catman.asc").items()
    assert "25 missing samples" in facts(SKIN / "dropped_samples.csv")["repairs"][0]
    assert "taxel4" in facts(SKIN / "trials_dead_channel.csv")["doubts"][0]
    noise = SKIN / "noise_slide.csv", "--rate-hz", 35.6, "--model", "texture/classifier.fabricslide"
    assert "mere noise" in facts(*noise)["doubts"][0]
    out = somatozoo("inspect", SKIN / "trials_clean.csv", "--plot", tmp_path / "a.png").out
    assert "trials             40\n" in out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
