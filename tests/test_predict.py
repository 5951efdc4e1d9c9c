"""Predicting with a shipped skin model: in Python, as a stream, and from the command line."""

import csv
import subprocess
import sys

import numpy as np
import pytest
import torch

import zoo
from datamodules.skin.simulator import ForearmSimulator

MODEL = "skin/sf_dir.forearm_sim"


@pytest.fixture(scope="module")
def model():
    return zoo.load(MODEL)


@pytest.fixture(scope="module")
def presses():
    return ForearmSimulator(presses=3, seed=9).simulate()


@pytest.fixture(scope="module")
def recording(presses):
    return np.concatenate([presses.trial(trial) for trial in range(3)])


def test_contacts_are_found_in_time_and_place(model, presses, recording):
    contacts = model.predict(recording, rate_hz=100)
    assert [c.start_s for c in contacts] == pytest.approx([0.6, 3.6, 6.6], abs=0.3)
    np.testing.assert_allclose(
        [(c.x_mm, c.y_mm) for c in contacts], presses.positions_mm[:, 0], atol=8
    )
    assert model.predict(torch.from_numpy(recording), rate_hz=100) == contacts
    assert model.predict(np.repeat(recording, 5, axis=0), rate_hz=500) == contacts
    assert model.predict(recording, rate_hz=100, seed=1) != contacts
    assert model.predict(np.zeros((3000, 21)), rate_hz=100) == []


@pytest.mark.parametrize("multitouch", [False, True])
@pytest.mark.parametrize("rate_hz", [100, 130])
def test_any_chunking_gives_the_result_of_one_call(model, recording, rate_hz, multitouch):
    stream, latest = model.stream(rate_hz, multitouch=multitouch), {}
    for chunk in np.split(recording, np.sort(np.random.default_rng(0).integers(900, size=120))):
        latest |= {contact.start_s: contact for contact in stream.push(chunk)}
        with pytest.raises(zoo.InputError, match="NaN"):
            stream.push(np.full((200, 21), np.nan))
    whole = model.predict(recording, rate_hz, multitouch=multitouch)
    assert len(whole) >= 3
    assert stream.contacts == sorted(latest.values()) == whole


def test_the_command_prints_what_python_returns(model, presses, somatozoo, tmp_path):
    trials = np.stack([presses.trial(trial) for trial in range(3)])
    np.savez(tmp_path / "trials.npz", signals=trials, rate_hz=100)
    header, *rows = csv.reader(
        somatozoo("predict", MODEL, tmp_path / "trials.npz").out.splitlines()
    )
    assert header == ["trial", "start_s", "end_s", "x_mm", "y_mm"]
    np.testing.assert_allclose(np.array(rows, float), model.predict(trials, rate_hz=100), atol=1e-4)
    alone = somatozoo("predict", MODEL, tmp_path / "trials.npz", "--trial", 2).out
    assert alone.splitlines()[1:] == [",".join(rows[2])]


def test_two_simultaneous_contacts_from_the_command_line(somatozoo, tmp_path):
    true_mm = np.array([[-40.0, 45], [38, 112]])
    shifts_nm = 1.6 * ForearmSimulator().fibre.shifts_nm_per_n(true_mm).sum(0)
    np.savetxt(tmp_path / "two.csv", np.tile(shifts_nm, (200, 1)))
    out = somatozoo("predict", MODEL, tmp_path / "two.csv", "--rate-hz", 100, "--multitouch").out
    found_mm = sorted(
        [float(r["x_mm"]), float(r["y_mm"])] for r in csv.DictReader(out.splitlines())
    )
    np.testing.assert_allclose(found_mm, true_mm, atol=7)


def test_a_snapshot_model_takes_snapshots(real_data):
    folder = real_data("eflesh") / "20250316_155729_probe"
    signals, states = (
        np.loadtxt(folder / f, delimiter=",")[-20:, 1:]
        for f in ("sensor_post_baselines.csv", "states.csv")
    )
    model = zoo.load("skin/accurate.eflesh")
    contacts = model.predict(signals)
    assert [contact.trial for contact in contacts] == list(range(20))
    np.testing.assert_allclose([(c.x_mm, c.y_mm) for c in contacts], states[:, :2], atol=2)
    assert model.predict(signals[0]) == contacts[:1]
    assert model.predict(np.zeros(15)) == []


def as_text(values):
    return "\n".join(",".join(map(str, row)) for row in values.tolist()) + "\n"


RATE = ["--rate-hz", 100]


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda x: as_text(x[:, :20]), RATE, "20 channels, but the model takes 21"),
        (lambda x: as_text(x.T), RATE, "swapped"),
        (
            lambda x: as_text(
                np.where(np.arange(900)[:, None] * (np.arange(21) == 2) >= 4, np.nan, x)
            ),
            RATE,
            "line 5, column 3 is empty or NaN",
        ),
        (lambda x: "", RATE, "empty"),
        (lambda x: as_text(x[:3])[:-200], RATE, "cut off"),
        (as_text, [], "sampling rate is missing"),
        (as_text, ["--rate-hz", 0], "positive"),
        (as_text, [*RATE, "--trial", 1], "no trial 1"),
        (lambda x: as_text(1000 * x), RATE, "pm for nm"),
        (lambda x: as_text(1550 + x), [*RATE, "--rest", "fixed"], "wavelengths for shifts"),
    ],
)
def test_a_bad_recording_gets_one_message_and_no_output(
    make, options, message, recording, refused, tmp_path
):
    (tmp_path / "bad.csv").write_text(make(recording))
    said = refused(
        "predict", MODEL, tmp_path / "bad.csv", *options, "--spikes", tmp_path / "out.csv"
    )
    assert "bad.csv: " in said and message in said
    assert [file.name for file in tmp_path.iterdir()] == ["bad.csv"]


@pytest.mark.slow
def test_the_installed_command_exits_with_2_and_suggests_the_nearest_name():
    command = [sys.executable, "-m", "zoo.cli", "evaluate", "skin/sfdir.forearm_sim"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.endswith(f"Did you mean '{MODEL}'?\n") and done.stderr.count("\n") == 1
