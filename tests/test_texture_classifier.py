import csv
import io
import json

import numpy as np
import pytest
import torch

import zoo
from _somatozoo.errors import InputError
from datamodules import TextureDataModule
from zoo.cli import main
from zoo.config import load_config
from zoo.evaluation.texture_baselines import band_powers
from zoo.families import TextureClassifier

SHORT = ["--config", "texture/classifier", "--trainer.max_epochs", "20", "--data.batch_size", "8"]
DEAD = 2


def tones(offset_by_class=0.0, per_class=16):
    """Three classes that differ in frequency alone, of 30 to 59 samples, with one dead channel."""
    random = np.random.default_rng(0)
    classes = np.tile(np.arange(3), per_class)
    phases = random.uniform(0, 2 * np.pi, (len(classes), 1, 4))
    signals = np.sin(
        np.array([0.2, 0.8, 2.2])[classes, None, None] * np.arange(60)[:, None] + phases
    )
    signals += random.normal(500, 0.1, signals.shape) + offset_by_class * classes[:, None, None]
    signals[..., DEAD] = 7
    lengths = random.integers(30, 60, len(classes))
    labels = np.array(["felt", "$cord$", "<b>sand"])[classes]
    return {"signals": signals, "lengths": lengths, "labels": labels, "rate_hz": 100}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("texture")
    np.savez(folder / "tones.npz", **tones())
    data = ["--data.path", str(folder / "tones.npz"), "--data.remove_offset", "true"]
    assert main(["train", *SHORT, *data, "--out", str(folder / "run")]) == 0
    return folder / "run"


@pytest.fixture
def model(run):
    return zoo.load(run)


def untrained(path, overrides=None):
    data = TextureDataModule(path)
    settings = load_config("texture/classifier", overrides).model
    return TextureClassifier.for_data(settings, data.train_dataloader()), data


def test_it_learns_and_evaluate_repeats_the_result(run, somatozoo):
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["accuracy"] >= 0.9
    assert json.loads(somatozoo("evaluate", run, "--json").out) == metrics
    report = (run / "report.html").read_text()
    assert metrics["baseline"]["name"] in report and "SVM on the first frame" in report
    assert "<b>sand" not in report


def test_predict_names_each_trial_and_times_spikes_in_real_time(run, tmp_path, somatozoo):
    data = tones()
    rows = list(
        csv.DictReader(io.StringIO(somatozoo("predict", run, run.parent / "tones.npz").out))
    )
    assert list(rows[0]) == ["trial", "label", "confidence"]
    assert np.mean([row["label"] for row in rows] == data["labels"]) >= 0.95
    somatozoo(
        "predict", run, run.parent / "tones.npz", "--trial", 4, "--spikes", tmp_path / "s.csv"
    )
    spikes = list(csv.DictReader(io.StringIO((tmp_path / "s.csv").read_text())))
    assert {row["population"] for row in spikes} == {"afferents", "output"}
    assert max(float(row["time_ms"]) for row in spikes) == 10 * (data["lengths"][4] - 1)


@pytest.mark.parametrize("rate_hz", [100, 37, 250])
def test_a_stream_answers_as_one_call_does_at_any_time(model, rate_hz):
    signals, stream, fed = tones()["signals"][1], model.stream(rate_hz), 0
    assert stream.push(signals[:0]) is None
    for size in (1, 1, 2, 0, 13, 43):
        answer, fed = stream.push(signals[fed : fed + size]), fed + size
        assert [answer] == model.predict(signals[:fed], rate_hz)


def test_another_rate_is_resampled_with_a_warning(model, caplog):
    signals = tones()["signals"][2]
    assert model.predict(signals.repeat(3, 0), 300) == model.predict(signals, 100)
    assert "trained at 100 Hz" in caplog.text


def test_a_model_trained_without_offsets_ignores_them(model):
    signals = np.round(tones()["signals"][0] * 64) / 64
    assert model.predict(signals + np.array([9e5, -40, 3, 0]), 100) == model.predict(signals, 100)


def test_padding_affects_neither_gradients_nor_answers(run):
    model, data = untrained(run.parent / "tones.npz")
    torch.nn.init.normal_(model.readout.weights)
    batch = next(iter(data.loader(range(6))))
    spoiled = torch.nn.functional.pad(batch["signals"], (0, 0, 0, 25))
    spoiled[torch.arange(spoiled.shape[1]) >= batch["length"][:, None]] = torch.nan
    first, second = (
        torch.autograd.grad(model.training_step(each, 0), list(model.parameters()))
        for each in (batch, batch | {"signals": spoiled})
    )
    assert all(a.any() and torch.equal(a, b) for a, b in zip(first, second, strict=True))
    for scored in model.score([batch | {"signals": spoiled}]):
        assert torch.equal(scored.answers, model.score(data.loader([scored.trial]))[0].answers)


@pytest.mark.parametrize(
    ("lengths", "window"), [([60], 128), ([300], 300), ([200, 900], 200), ([900], 512)]
)
def test_the_training_window_follows_the_shorter_trials(lengths, window, tmp_path):
    signals = np.random.default_rng(0).normal(size=(24, 900, 1))
    labels, lengths = np.arange(24) // 12, np.resize(lengths, 24)
    np.savez(tmp_path / "a.npz", signals=signals, labels=labels, lengths=lengths, rate_hz=100)
    model = untrained(tmp_path / "a.npz")[0]
    assert model.settings.learning.window_samples(model.sizes["trial_samples"]) == window


def test_the_unit_of_the_signals_does_not_matter(tmp_path):
    currents = []
    for factor in (1, 2.0**-20):
        np.savez(tmp_path / "a.npz", **tones() | {"signals": factor * tones()["signals"]})
        model, data = untrained(tmp_path / "a.npz")
        currents.append(model.encoder(torch.from_numpy(data[0]["signals"])))
    torch.testing.assert_close(*currents)


def test_a_channel_dead_in_training_is_named_and_ignored(run, model, caplog):
    untrained(run.parent / "tones.npz")
    assert f"channels [{DEAD}] (from 0) never change in training" in caplog.text
    signals = tones()["signals"][0]
    revived = signals + 1e4 * np.outer(np.arange(60), np.arange(4) == DEAD)
    assert model.predict(revived, 100) == model.predict(signals, 100)


def test_a_taxel_that_dies_later_is_named(model, caplog):
    signals = tones()["signals"][2]
    model.predict(signals, 100)
    assert "WARNING" not in caplog.text
    signals[:, 0] = 0
    assert model.predict(signals, 100)[0].label == "<b>sand"
    assert "channels [0] (from 0) never change in trial 0" in caplog.text


def test_a_trial_of_a_few_samples_is_answered_with_a_warning(model, caplog):
    signals = tones()["signals"]
    answers = model.predict([signals[0], signals[1, :3], signals[2, :1]], 100)
    assert [answer.trial for answer in answers] == [0, 1, 2]
    assert "trial 1 has only 3 samples" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "rate_hz", "message"),
    [
        (lambda x: x.T, 100, "time and channel swapped"),
        (lambda x: x * 1000, 100, "another unit"),
        (lambda x: x * [1, np.nan, 1, 1], 100, "sample 0, channel 1"),
        (lambda x: x[:0], 100, "no samples"),
        (lambda x: "felt", 100, "real numbers"),
        (lambda x: x, None, "rate is missing"),
        (lambda x: x, 0, "sampling rate must be"),
    ],
)
def test_bad_signals_are_refused(model, spoil, rate_hz, message):
    with pytest.raises(InputError, match=message):
        model.predict(spoil(tones()["signals"][0]), rate_hz)


def test_a_class_missing_from_training_is_named_and_counts_as_errors(tmp_path, somatozoo):
    data = tones()
    data["lengths"][:3] = 1, 2, 3  # and trials of a few samples train too
    split = np.where((data["labels"] == "felt") | (np.arange(48) >= 42), 2, 0)
    np.savez(tmp_path / "a.npz", **data, split=split)
    err = somatozoo(
        "train", *SHORT, "--data.path", tmp_path / "a.npz", "--out", tmp_path / "run"
    ).err
    assert "training had no trial of 'felt', so 16 of the 20 test trials count as errors" in err
    assert json.loads((tmp_path / "run" / "metrics.json").read_text())["accuracy"] == 4 / 20


def test_data_with_no_known_class_is_refused(run, tmp_path, refused):
    np.savez(tmp_path / "a.npz", **tones(1) | {"labels": np.arange(48) % 3})
    assert "none of these classes" in refused("evaluate", run, "--data.path", tmp_path / "a.npz")


@pytest.mark.parametrize("offset_by_class", [0, 5])
def test_offsets_that_give_the_class_away_are_warned_of(offset_by_class, tmp_path, caplog):
    np.savez(tmp_path / "a.npz", **tones(offset_by_class, per_class=40))
    untrained(tmp_path / "a.npz")
    assert ("--data.remove_offset true" in caplog.text) == bool(offset_by_class)


def test_a_readout_that_no_spike_reaches_is_refused(run):
    with pytest.raises(InputError, match="no path leads"):
        untrained(run.parent / "tones.npz", {"model.network.projections": []})


@pytest.mark.parametrize(("band", "cycles"), list(enumerate([4, 12, 24, 48, 96])))
def test_a_tones_power_lands_in_its_octave(band, cycles):
    tone = 9 + 2 * np.sin(2 * np.pi * cycles * np.arange(256) / 256)
    assert np.exp(band_powers(tone[:, None])) == pytest.approx(np.eye(5)[band], abs=1e-5)


def test_the_shipped_gratings_model_names_new_slides():
    data = TextureDataModule(simulator={"seed": 77, "repeats": 4})
    answers = zoo.load("texture/classifier.gratings_sim").predict(
        [data[t]["signals"] for t in range(20)], 380
    )
    assert [answer.label for answer in answers] == data.labels.tolist()


def test_confidence_starts_near_chance_and_grows():
    stream = zoo.load("texture/classifier.gratings_sim").stream(380)
    signals = TextureDataModule(simulator={"seed": 77, "repeats": 1})[2]["signals"]
    assert stream.push(signals[:2]).confidence < 0.25  # of five classes
    assert stream.push(signals[2:]).confidence > 0.7


def test_the_shipped_fabric_model_names_real_slides_at_an_unseen_speed(
    real_data, tmp_path, somatozoo
):
    for file in (real_data("fabricslide") / "data" / "fabric").glob("*50mmps_*.csv"):
        if "150mmps" not in file.name:
            (tmp_path / file.name).symlink_to(file)
    name = "texture/classifier.fabricslide"
    metrics = json.loads(somatozoo("evaluate", name, "--data.path", tmp_path, "--json").out)
    assert metrics["trials"] == 162 and metrics["accuracy"] >= 0.92
