"""Force from raw EMG as it arrives, and the filters that a run keeps."""

import io
import json
import logging
import re
import sys

import numpy as np
import pytest
import torch

import datamodules
import zoo
from datamodules.motor_units import Filters, HandSimulator, write_hyser
from datamodules.motor_units.emg_simulator import simulate_emg

HAND = HandSimulator(seed=2, fingers=1, trials=2, duration_s=12, flexor_units=12, extensor_units=8)
RATE_HZ = 2048
GRIDS = np.r_[0:16, 32:48]  # one over each muscle
NAMES = [f"ch{k}" for k in range(32)]
SEARCH = {"data.decomposition": {"extension": 8, "starts": 32}}
QUICK = SEARCH | {"updates": 100, "trainer.enable_progress_bar": False}


def trial(number):
    emg = simulate_emg(HAND, 0, number, side=4)[0][:, GRIDS]
    force = HAND.task(0, number).force_pct_mvc
    return {"emg": emg, "emg_rate_hz": RATE_HZ, "force_pct_mvc": force, "force_rate_hz": 100}


FIRST, LATER = trial(0), trial(1)
EMG = LATER["emg"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    both = {name: np.stack([FIRST[name], LATER[name]]) for name in ("emg", "force_pct_mvc")}
    np.savez(folder / "both.npz", **FIRST | both, split=[0, 2], channel_names=NAMES)
    zoo.train("force/live", folder / "both.npz", out=folder / "run", overrides=QUICK)
    return folder / "run"


@pytest.fixture(scope="module")
def model(run):
    return zoo.load_model(run)


def force_of(rows):
    return np.array([row.force_pct_mvc for row in rows])


def rmse(rows):
    truth = np.interp([row.time_s for row in rows], np.arange(1200) / 100, LATER["force_pct_mvc"])
    return np.sqrt(np.square(force_of(rows) - truth).mean())


def test_it_works_across_trials_and_the_metrics_are_those_of_the_stream(run, model, somatozoo):
    metrics, rows = json.loads((run / "metrics.json").read_text()), model.predict(EMG, RATE_HZ)
    assert metrics["rmse_pct_mvc"] == pytest.approx(rmse(rows), abs=1e-4)
    assert rmse(rows) < 0.35 * LATER["force_pct_mvc"].std()
    assert "envelope" in metrics["baseline"]["name"]
    assert "The decomposition was causal" in (run / "report.html").read_text()
    np.savez(run.parent / "later.npz", **LATER)
    again = somatozoo("evaluate", run, "--data.path", run.parent / "later.npz", "--json").out
    assert json.loads(again)["rmse_pct_mvc"] == metrics["rmse_pct_mvc"]


def test_a_spike_is_known_within_the_stated_delay(model):
    found = model.encoder(torch.from_numpy(EMG)[None])[0].numpy()
    trains_s = [each for muscle in HAND.task(0, 1).trains_s.values() for each in muscle]
    recognised = 0
    for unit in found.T:
        lags_ms = [1000 * (np.flatnonzero(unit)[:, None] / RATE_HZ - each) for each in trains_s]
        # The simulated action potential travels for some ms after its spike.
        shares = [((x > -15) & (x < model.encoder.delay_ms + 5)).any(1).mean() for x in lags_ms]
        recognised += max(shares) > 0.9
    assert recognised >= 0.8 * found.shape[1] >= 4
    assert model.encoder.delay_ms <= 40


def test_any_chunks_give_the_same_rows_and_later_emg_changes_no_earlier_row(model):
    emg = EMG[: 4 * RATE_HZ].copy()
    emg[3000:5000, 5], emg[6000:, 20] = np.nan, 0
    whole = model.predict(emg, RATE_HZ)
    for cuts in (range(33, len(emg), 33), [0, 1, 1, 2, 500, 501, 7000]):
        stream = model.stream(RATE_HZ)
        assert [row for chunk in np.split(emg, cuts) for row in stream.push(chunk)] == whole
    emg[3 * RATE_HZ :] = 0
    changed = model.predict(emg, RATE_HZ)
    assert changed[:60] == whole[:60] and whole[59].time_s == 3 and changed != whole
    assert model.stream(RATE_HZ).push(emg[: 3 * RATE_HZ]) == whole[:60]
    estimates = model(emg[None], RATE_HZ)[0, :, 0]
    assert estimates[3 * RATE_HZ - 1].item() == pytest.approx(whole[59].force_pct_mvc, abs=1e-4)


def test_the_test_part_takes_no_part_in_training():
    models = []
    for factor in (1, -2):
        arrays = FIRST | {"emg": FIRST["emg"][:, 16:].copy()}
        arrays["emg"][5 * RATE_HZ :] *= factor
        data = datamodules.from_arrays(
            **arrays, test_from_s=5, decomposition=SEARCH["data.decomposition"]
        )
        models.append(zoo.build("force/live", data).state_dict())
    torch.testing.assert_close(*models, rtol=0, atol=0)


@pytest.mark.parametrize("fault", ["flat", "NaN", "loud", "railed"])
def test_an_electrode_that_goes_bad_is_replaced(fault, model, caplog):
    emg, noise = EMG.copy(), np.random.default_rng(0).normal(size=len(EMG))
    electrode = int(model.encoder.electrodes[model.encoder.weights.square().sum((0, 2)).argmax()])
    values = {
        "flat": 0 * noise,
        "NaN": np.nan * noise,
        "loud": noise,
        "railed": 1e4 * np.sign(noise),
    }
    emg[RATE_HZ:, electrode] = values[fault][RATE_HZ:]
    assert rmse(model.predict(emg, RATE_HZ)) < 1.3 * rmse(model.predict(EMG, RATE_HZ))
    assert fault == "flat" or f"channels [{electrode}] (from 0) have gone bad" in caplog.text


def test_a_slow_loss_of_height_is_followed(model, monkeypatch):
    fading = np.concatenate([EMG * np.linspace(1, 0.6, len(EMG))[:, None], 0.6 * EMG])

    def error():
        return rmse(
            [r._replace(time_s=r.time_s - 12) for r in model.predict(fading, RATE_HZ)[240:]]
        )

    followed = error()
    fixed = model.encoder.settings.model_copy(update={"height_spikes": None})
    monkeypatch.setattr(model.encoder, "settings", fixed)
    assert followed < 1.3 * rmse(model.predict(EMG, RATE_HZ)) and 2 * followed < error()


def test_another_unit_or_order_is_put_right_or_named(run, model, somatozoo, caplog, tmp_path):
    emg, order = EMG[: 5 * RATE_HZ], np.random.default_rng(0).permutation(32)
    with caplog.at_level(logging.WARNING):
        expected = force_of(model.predict(emg, RATE_HZ))
        assert not caplog.text
        for factor in (1e3, 1e-3):
            assert force_of(model.predict(factor * emg, RATE_HZ)) == pytest.approx(
                expected, abs=0.3
            )
        assert "another unit" in caplog.text
        model.predict(emg[:, order], RATE_HZ)
        assert "another order" in caplog.text
    named = {"emg": emg[:, order], "channel_names": np.array(NAMES)[order]}
    np.savez(tmp_path / "named.npz", **named, emg_rate_hz=RATE_HZ)
    lines = somatozoo("predict", run, tmp_path / "named.npz").out.splitlines()[1:]
    assert [float(line.split(",")[3]) for line in lines] == pytest.approx(expected, abs=1e-3)


def test_standard_input_takes_raw_emg_with_a_lost_electrode(run, somatozoo, monkeypatch, tmp_path):
    emg = EMG[2 * RATE_HZ : 4 * RATE_HZ].copy()
    emg[500:, 3] = np.nan
    np.save(tmp_path / "emg.npy", emg)
    text = "".join(",".join(map(repr, row)) + "\n" for row in emg.tolist())
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(text.encode())))
    )
    live = somatozoo("predict", run, "-", "--rate-hz", RATE_HZ).out
    assert live == somatozoo("predict", run, tmp_path / "emg.npy", "--rate-hz", RATE_HZ).out
    assert live.startswith("trial,time_s,finger,force_pct_mvc\n") and live.count("\n") == 41


def test_an_offline_run_keeps_its_filters_for_later_recordings(somatozoo, tmp_path):
    for name, arrays in (("first", FIRST), ("later", LATER)):
        np.savez(tmp_path / name, **arrays)
    out, later = tmp_path / "run", tmp_path / "later.npz"
    task = zoo.train("force/adexp", tmp_path / "first.npz", out=out, overrides=QUICK)
    assert "The decomposition was not causal" in (out / "report.html").read_text()
    spikes = Filters.load(out / "filters.npz").apply(EMG, RATE_HZ).spikes()
    counts = np.zeros((12_000, task.channels))
    np.add.at(counts, ((1000 * spikes[0] + 1e-9).astype(int), spikes[1]), 1)
    expected = task.predict(counts, 1000)
    lines = somatozoo("predict", out / "model.ckpt", later).out.splitlines()[1:]
    assert [float(x.split(",")[3]) for x in lines] == pytest.approx(force_of(expected), abs=1e-3)
    metrics = json.loads(somatozoo("evaluate", out, "--data.path", later, "--json").out)
    assert metrics["rmse_pct_mvc"] == pytest.approx(rmse(expected), abs=1e-4)
    own = json.loads(somatozoo("evaluate", out, "--json").out)
    assert own["rmse_pct_mvc"] == task.provenance["metrics"]["rmse_pct_mvc"]


@pytest.mark.parametrize("config", ["force/live", "force/adexp"])
def test_too_few_channels_are_named_with_the_envelopes_score(config, caplog):
    advice = r"That is too few.*envelope.*RMSE of \d.*general/regressor"
    zoo.build(
        config,
        datamodules.from_arrays(**FIRST | {"emg": FIRST["emg"][:, 16:28]}),
        overrides=SEARCH,
    )
    assert re.search(advice, caplog.text)
    noise = np.random.default_rng(0).normal(size=(len(EMG), 4))
    with pytest.raises(zoo.InputError, match=advice):
        zoo.build(
            config,
            datamodules.from_arrays(**FIRST | {"emg": noise}),
            overrides=SEARCH,
        )


@pytest.mark.slow
def test_a_hyser_session_of_two_fingers(somatozoo, tmp_path):
    hand = HAND.model_copy(update={"fingers": 2, "flexor_units": 6, "extensor_units": 4})
    folder = write_hyser(tmp_path / "hyser", hand, side=4)
    task = zoo.train("force/live", folder, overrides=QUICK)
    assert task.fingers == ["thumb", "index"] and task.provenance["metrics"]["rmse_pct_mvc"] < 4


@pytest.mark.slow
def test_real_emg_in_chunks_of_16_ms(real_data):
    file = next(real_data("openhdemg-sample").glob("*.mat"))
    task = zoo.train("force/live", file, overrides={"data.test_from_s": 16.1})
    batch, stream, misses = datamodules.load(file, family="emg")[0], task.stream(), []
    for end in range(33, len(batch["emg"]), 33):
        rows = stream.push(batch["emg"][end - 33 : end])
        now = batch["force_pct_mvc"][end, 0]
        misses += [row.force_pct_mvc - now for row in rows if row.time_s > 16.1]
    assert (
        np.sqrt(np.mean(np.square(misses)))
        <= 2.4
        < task.provenance["metrics"]["baseline"]["rmse_pct_mvc"]
    )
