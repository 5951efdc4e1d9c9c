"""A model says when signals are unlike those of its training, and only then."""

import shutil

import numpy as np
import pytest

import datamodules
import zoo
from datamodules.skin.readers import read_presses
from tests import skins
from tests.cases import SKIN, warnings
from zoo.checkpoint import save_model
from zoo.wiring import data_for_model

FOREARM = "skin/sf_dir.forearm_sim"


@pytest.fixture
def doubts(caplog):
    def said(model, trials, rate_hz):
        caplog.clear()
        model.warn_of_doubts(enumerate(trials), rate_hz)
        return caplog.text

    return said


def held_out(model):
    data = data_for_model(model, {})
    items = [data[trial] for trial in np.flatnonzero(data.split == 2).tolist()]
    return [each["signals"][: each["length"]] for each in items], items[0]["rate_hz"]


# Models of one data set share its statistics.
@pytest.mark.parametrize(
    "name",
    [
        *(FOREARM, "skin/accurate.eflesh", "texture/classifier.gratings_sim"),
        pytest.param("texture/classifier.fabricslide", marks=pytest.mark.slow),
    ],
)
def test_test_trials_draw_no_doubt(name, doubts, real_data):
    real_data("eflesh"), real_data("fabricslide")
    model = zoo.load_model(name)
    trials, rate_hz = held_out(model)
    assert not doubts(model, trials, rate_hz)
    assert np.mean([bool(doubts(model, [each], rate_hz)) for each in trials]) <= 0.02
    assert "unit" in doubts(model, [10 * each for each in trials[:30]], rate_hz)
    assert "unit" in doubts(model, [each / 10 for each in trials[:30]], rate_hz)


def test_every_trained_model_of_signals_has_statistics():
    for record in zoo.list_models():
        if record.sha256 and not record.name.startswith("force/"):
            assert zoo.load_model(record.name).profile.precision is not None, record.name


def test_real_presses_draw_doubt_only_when_a_channel_is_at_fault(real_data, doubts):
    model, signals = (
        zoo.load_model(FOREARM),
        read_presses(real_data("forearm-presses"), 100).trial(0),
    )
    for each in (signals, *read_presses(real_data("ortone2026")).signals):
        assert not doubts(model, [each], 100)
    dead, loose = signals.copy(), signals.copy()
    dead[:, 4] = np.random.default_rng(0).normal(0, 0.0002, len(signals))
    loose[:, 9] += np.random.default_rng(0).normal(0, 0.005, len(signals))
    assert "no response in channel 4 " in doubts(model, [dead], 100)
    assert "the noise of channel 9 " in doubts(model, [loose], 100)
    assert "channels 2, 5 " in doubts(model, [signals[:, [0, 1, 5, 3, 4, 2, *range(6, 21)]]], 100)
    assert "moved round by 1" in doubts(model, [np.roll(signals, 1, 1)], 100)
    as_text = sorted(range(21), key=lambda k: str(k + 1))
    assert "from 1 and sorted as text" in doubts(model, [signals[:, as_text]], 100)


def test_a_stream_warns_once_and_each_call_anew(caplog):
    model, signals = zoo.load_model(FOREARM), 20 * read_presses(SKIN / "clean.csv").trial(0)
    stream = model.stream(100)
    for _ in range(9):
        stream.push(signals)
    assert caplog.text.count("Is it another unit") == 1
    model.predict(signals, 100), model.predict(signals, 100)
    assert caplog.text.count("Is it another unit") == 3


def test_noise_is_no_fabric(somatozoo):
    model = "texture/classifier.fabricslide"
    (said,) = warnings(somatozoo("predict", model, SKIN / "noise_slide.csv", "--rate-hz", 35.6))
    assert "mere noise" in said


def test_an_offset_in_real_snapshots_is_named(real_data, tmp_path, caplog):
    (source,) = real_data("eflesh").rglob("sensor_post_baselines.csv")
    shutil.copy(source.with_name("states.csv"), tmp_path)
    table = np.loadtxt(source, delimiter=",")
    table[:, 1:] += 100 * (-1) ** np.arange(15)
    np.savetxt(tmp_path / source.name, table, delimiter=",")
    model = zoo.load("skin/accurate.eflesh")
    model.held_out(data_for_model(model, {"data.path": str(tmp_path)}))
    assert "offset" in caplog.text


def gestures(real_data, person, session):
    (file,) = real_data("roshambo").rglob(f"subject{person:02}_session{session:02}_emg.npy")
    emg, marks = (
        np.load(file),
        np.load(str(file).replace("_emg.npy", "_ann.npy")).ravel().astype("S"),
    )
    starts = np.flatnonzero((marks[1:] != marks[:-1]) & (marks[1:] != b"none")) + 1
    return [(emg[k : k + 400], marks[k].decode()) for k in starts if k + 400 <= len(emg)]


def test_another_persons_electrodes(real_data, doubts):
    signals, labels = zip(*gestures(real_data, 1, 1), *gestures(real_data, 1, 2), strict=True)
    model = zoo.build(
        "general/classifier",
        datamodules.from_arrays(signals=list(signals), labels=labels, rate_hz=200),
    )
    same, other = ([emg for emg, _ in gestures(real_data, person, 3)] for person in (1, 2))
    assert not doubts(model, same, 200)
    assert "person" in doubts(model, other, 200)


def test_a_checkpoint_keeps_the_statistics_of_any_encoders_data(tmp_path, doubts):
    arrays = skins.recordings(60)
    for config, more in (
        ("skin/sf_dir", {}),
        (
            "general/regressor",
            {"targets": arrays["positions_mm"], "positions_mm": None, "force_n": None},
        ),
    ):
        save_model(zoo.build(config, datamodules.from_arrays(**arrays | more)), tmp_path / "a.ckpt")
        model = zoo.load_model(tmp_path / "a.ckpt")
        assert not doubts(model, arrays["signals"], 50)
        assert "channels 0, 5 " in doubts(
            model, arrays["signals"][..., [5, 1, 2, 3, 4, 0, 6, 7, 8]], 50
        )
