"""The force decoder: training, streaming, baselines and the identity of its units."""

import io
import json

import numpy as np
import pytest
import torch
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import zoo
from datamodules import ForceDataModule
from datamodules.motor_units import HandSimulator
from datamodules.motor_units.own import as_arrays
from zoo.cli import main
from zoo.config import load_config
from zoo.readouts import ReadoutLayout
from zoo.readouts.force import FingerForces, ForceReadout
from zoo.tasks.decode_force import round_stochastically
from zoo.training import fit, prepare

QUICK = {"trainer.max_epochs": 2, "data.batch_size": 4, "trainer.enable_progress_bar": False}


def trained(overrides, fitted=True):
    config = load_config("force/adexp", QUICK | overrides)
    data = ForceDataModule(**config.data)
    run = prepare(config, data)
    return (fit(run, data) if fitted else run.model), data


def save_hand(path, **simulator):
    hand = HandSimulator(fingers=1, duration_s=12, **simulator).simulate()
    arrays = as_arrays(hand) | {"spike_units": np.concatenate([t.spike_units for t in hand.trials])}
    names = (
        "spike_times_s",
        "spike_units",
        "spike_trials",
        "force_rate_hz",
        "split",
        "unit_groups",
    )
    arrays = {name: arrays[name] for name in names} | {"force_pct_mvc": arrays["force"]}
    np.savez(path, **arrays)
    return arrays


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("force")
    save_hand(folder / "hand.npz")
    options = [f"--{key}={value}" for key, value in QUICK.items()]
    command = ["train", "--config", "force/adexp", "--data.path", str(folder / "hand.npz")]
    assert main([*command, "--out", str(folder), *options]) == 0
    return folder


def spike_list(run, path, shift=0, keep=slice(None)):
    arrays = np.load(run / "hand.npz")
    own = arrays["spike_trials"] == 1
    rows = np.stack([arrays["spike_units"][own] + shift, arrays["spike_times_s"][own]], 1)[keep]
    np.savetxt(path, rows, ["%d", "%.17g"], ",", header="unit,time_s", comments="")
    return rows


def forces(csv_text):
    return np.loadtxt(io.StringIO(csv_text), delimiter=",", skiprows=1, usecols=3)


def test_a_run_beats_least_squares_and_evaluates_to_its_metrics(run, somatozoo):
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["rmse_pct_mvc"] < metrics["least_squares_rmse"]
    assert json.loads(somatozoo("evaluate", run, "--json").out) == metrics
    assert (run / "report.html").read_text().count("<img") == 3


def test_baselines_match_a_direct_computation(run):
    arrays, time_s = np.load(run / "hand.npz"), np.arange(1, 241) * 0.05

    def inputs(trial, kernel):
        own = arrays["spike_trials"] == trial
        age_s = time_s[:, None] - arrays["spike_times_s"][own]
        return (
            np.where(age_s > 0, kernel(np.abs(age_s)), 0) @ np.eye(26)[arrays["spike_units"][own]]
        )

    force = arrays["force_pct_mvc"][:, np.minimum(np.arange(1, 241) * 5, 1199), 0]
    metrics = json.loads((run / "metrics.json").read_text())
    for name, kernel, regression in (
        ("least_squares", lambda age_s: age_s <= 0.1, LinearRegression()),
        ("ridge", lambda age_s: np.exp(-age_s / 0.2), make_pipeline(StandardScaler(), Ridge(10))),
    ):
        regression.fit(inputs(0, kernel), force[0])
        errors = [regression.predict(inputs(trial, kernel)) - force[trial] for trial in (1, 2)]
        expected = np.sqrt(np.square(errors).mean(1)).mean()
        assert metrics[f"{name}_rmse"] == pytest.approx(expected, rel=1e-4)


def test_the_readout_is_a_200_ms_exponential_of_the_mean_rate():
    counts = torch.tensor([2.0, 0]).expand(1, 12, 2)  # 20 Hz on average
    layout = ReadoutLayout({"extensors": counts.shape[2]}, FingerForces(["thumb"]))
    force = ForceReadout(layout, 200, 0.5)(counts)[0, :, 0]
    torch.testing.assert_close(force, -10 * (1 - torch.exp(-torch.arange(1, 13) * 0.05 / 0.2)))


@pytest.mark.parametrize("rate_hz", [2048, 100, 7])
def test_any_chunks_give_the_rows_of_one_call(run, rate_hz):
    model, random = zoo.load(run), np.random.default_rng(0)
    counts = random.poisson(8 / rate_hz, (3 * rate_hz, 26)) * (np.arange(26) < 16)
    whole, stream = model.predict(counts, rate_hz), model.stream(rate_hz)
    assert [row.time_s for row in whole] == [frame / 20 for frame in range(1, 61)]
    assert whole[-1].force_pct_mvc > 5
    with pytest.raises(zoo.InputError, match="26 motor units"):
        stream.push(counts[:, :25])
    chunks = np.split(counts, np.sort(random.integers(len(counts), size=30)))
    assert [row for chunk in chunks for row in stream.push(chunk)] == whole


def test_predict_is_causal_and_agrees_with_python(run, tmp_path, somatozoo):
    rows = spike_list(run, tmp_path / "all.csv")
    whole = forces(somatozoo("predict", run, tmp_path / "all.csv").out)
    counts = np.zeros((12000, 26))
    np.add.at(counts, ((rows[:, 1] * 1000).astype(int), rows[:, 0].astype(int)), 1)
    from_python = [row.force_pct_mvc for row in zoo.load(run).predict(counts, 1000)]
    np.testing.assert_allclose(whole[:240], from_python, atol=1e-4)

    spike_list(run, tmp_path / "start.csv", keep=rows[:, 1] < 2)
    start = somatozoo("predict", run, tmp_path / "start.csv", "--spikes", tmp_path / "s.csv")
    assert forces(start.out)[:40].tolist() == whole[:40].tolist()
    assert "0,flexors," in (tmp_path / "s.csv").read_text()


def test_other_units_are_refused_or_reported(run, tmp_path, somatozoo, refused):
    rows = spike_list(run, tmp_path / "u.csv", shift=1)
    assert "from 0 and the other from 1" in refused("predict", run, tmp_path / "u.csv")
    assert "130 motor units" in refused("evaluate", run, "--data.path", "hand_sim")
    spike_list(run, tmp_path / "u.csv", keep=rows[:, 0] > 1)
    assert "(0) are not in this recording" in somatozoo("predict", run, tmp_path / "u.csv").err
    save_hand(tmp_path / "other.npz", seed=1)
    assert "matched by id alone" in somatozoo("predict", run, tmp_path / "other.npz").err
    (tmp_path / "u.csv").write_text("unit,time_s\n")
    assert "no motor units" in refused("predict", run, tmp_path / "u.csv")
    other_hand = ("--data.simulator.seed", 1)
    assert "another decomposition" in refused("evaluate", "force/adexp.hand_sim", *other_hand)


@pytest.mark.parametrize("units", [1, 200])
def test_one_direction_with_one_unit_or_many(units, tmp_path):
    time_s = np.arange(1600) / 100
    force = -30 * np.sin(time_s * np.pi / 4) ** 2
    phase = np.cumsum(-force / 100 * 0.6)
    trains = [np.interp(np.arange(u / units, phase[-1]), phase, time_s) for u in range(units)]
    ids = np.repeat(np.arange(units), [len(train) for train in trains])
    arrays = {"spike_times_s": np.concatenate(trains), "spike_units": ids, "force_rate_hz": 100}
    np.savez(tmp_path / "d.npz", force_pct_mvc=force, unit_groups=["flexor"] * units, **arrays)
    model, data = trained({"data.path": str(tmp_path / "d.npz"), "data.test_from_s": 8})
    assert model.directions == ["extensors"]
    assert model.evaluate(data.test_dataloader())["rmse_pct_mvc"] < 0.55 * force.std()


def test_flexion_stored_as_negative_swaps_the_groups(tmp_path, caplog):
    arrays = save_hand(tmp_path / "d.npz")
    np.savez(tmp_path / "d.npz", **arrays | {"force_pct_mvc": -arrays["force_pct_mvc"]})
    model, _ = trained({"data.path": str(tmp_path / "d.npz")}, fitted=False)
    assert model.sizes["routes"]["flexors"] == [list(range(16, 26))]
    assert "flexor units fire when the force is negative" in caplog.text


def test_synapse_counts_stay_whole_and_within_each_finger():
    hand = {"fingers": 2, "duration_s": 12}
    model, data = trained({"data.simulator": hand, "model.synapses": {"most": 3}})
    counts = model.network.weights_pa["units->flexors"].detach() / (4 * model.sizes["weight_scale"])
    torch.testing.assert_close(counts, counts.round())
    assert counts.abs().max().round() == 3
    assert not counts[16:26].any() and not counts[26:, :20].any() and not counts[:26, 20:].any()
    metrics = model.evaluate(data.test_dataloader())
    assert metrics["rmse_pct_mvc"] < 7.85
    rounded = round_stochastically(torch.full((10000,), -1.3), np.random.default_rng(0))
    assert set(rounded.tolist()) == {-2, -1}
    assert rounded.mean() == pytest.approx(-1.3, abs=0.02)


def test_extensors_inhibit_flexors_at_inference_only(run):
    model, data = zoo.load(run), ForceDataModule(run / "hand.npz")
    batch, both, results = next(iter(data.train_dataloader())), np.eye(26)[np.arange(500) % 26], []
    for factor in (1, 0):
        model.network.weights_pa["extensors->flexors"].data *= factor
        results.append((model.training_step(batch, 0).item(), model.predict(both, 250)[-1]))
    assert results[0][0] == results[1][0]
    assert results[0][1].force_pct_mvc < results[1][1].force_pct_mvc


def test_the_study_tabulates_each_finger(tmp_path, somatozoo):
    hand = ("--data.simulator", "{fingers: 2, duration_s: 4}", "--trainer.max_steps", 2)
    somatozoo("study", "force-fingers", "--out", tmp_path, *hand)
    rows = (tmp_path / "error-by-finger.csv").read_text().splitlines()
    assert [row.split(",")[0] for row in rows] == ["finger", "thumb", "index", "mean"]
    assert "spiking with synapse counts" in rows[0]


@pytest.mark.parametrize(
    ("file", "settings", "least_squares", "ridge"),
    [
        ("openhdemg-sample/otb_testfile.mat", (16.1, None, 0, None), 4.39, 2.54),
        ("caillet2022/TA_35_D.mat", (15.5, None, 0.00569, 0.5926), 4.39, 2.64),
        ("caillet2022/TA_35_H.mat", (15.5, None, 0.00569, 0.5926), 4.66, 2.93),
        ("caillet2022/GM_30.mat", (18.6, 36, 4.242e7, 7.892e9), 6.14, 4.74),
    ],
)
def test_real_recordings(file, settings, least_squares, ridge, real_data):
    """The baselines' figures are from an independent implementation."""
    folder, name = file.split("/")
    keys = ("data.test_from_s", "data.until_s", "data.force_offset", "data.force_mvc")
    overrides = dict(zip(keys, settings, strict=True)) | {"trainer.max_epochs": 3}
    model, data = trained(overrides | {"data.path": str(real_data(folder) / name)})
    metrics = model.evaluate(data.test_dataloader())
    assert metrics["least_squares_rmse"] == pytest.approx(least_squares, rel=0.05)
    assert metrics["ridge_rmse"] == pytest.approx(ridge, rel=0.05)
    assert metrics["rmse_pct_mvc"] < least_squares


@pytest.mark.parametrize(("flexor_units", "extensor_units"), [(16, 10), (60, 3)])
def test_few_extensor_units_drive_their_neurons_as_many_flexor_units_do(
    flexor_units, extensor_units
):
    hand = {"fingers": 1, "flexor_units": flexor_units, "extensor_units": extensor_units}
    model, _ = trained({"data.simulator": hand}, fitted=False)
    flexors, extensors = (
        float(model.network.weights_pa[f"units->{name}"].detach().sum())
        for name in ("flexors", "extensors")
    )
    assert 0.4 < flexors / extensors < 2.5
