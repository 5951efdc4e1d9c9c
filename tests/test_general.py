"""The general tasks on any labelled signal, and the arrays that they take."""

import csv
import json
import pickle

import numpy as np
import pytest
import torch

import datamodules
import zoo
from tests import labelled, skins
from zoo.export.onnx_file import own_rate_hz, write_onnx

QUICK = {"model.encoder.mixed_afferents": 32, "updates": 90}
QUICK |= {"model.network.populations.output.size": 32, "trainer.check_val_every_n_epoch": 10}


def trained(config, arrays, out=None):
    return zoo.train(
        f"general/{config}", datamodules.from_arrays(**arrays), overrides=QUICK, out=out
    )


def printed(outcome):
    return list(csv.reader(outcome.out.splitlines()))


def test_targets_over_time_are_learned_and_scored_as_they_are_printed(somatozoo, tmp_path):
    np.savez(file := tmp_path / "pushes.npz", **(arrays := labelled.pushes()))
    task = trained("regressor", arrays, tmp_path / "run")
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["r2"] > 0.9
    header, *rows = printed(somatozoo("predict", tmp_path / "run", file))
    assert header == ["trial", "time_s", "normal_n", "shear (N)"]
    table, tested = np.array(rows, float).reshape(60, 48, 4), datamodules.load(file).split == 2
    np.testing.assert_allclose(table[7, :, :2], [(7, k / 50) for k in range(48)])
    errors = (table[..., 2:] - arrays["targets"])[tested]
    assert metrics["rmse"] == pytest.approx(np.sqrt(np.square(errors).mean()), abs=1e-3)
    variance = arrays["targets"][tested].var((0, 1)).mean()
    assert metrics["r2"] == pytest.approx(1 - np.square(errors).mean() / variance, abs=1e-4)
    np.testing.assert_allclose(task(arrays["signals"][:2]).detach(), table[:2, :, 2:], atol=1e-3)

    stream, signals = task.stream(rate_hz=50), arrays["signals"][0]
    rows = [row for chunk in np.split(signals, [1, 1, 17]) for row in stream.push(chunk)]
    assert rows == task.predict(signals, 50) == pickle.loads(pickle.dumps(rows))
    assert rows[3].normal_n == pytest.approx(table[0, 3, 2], abs=1e-3)
    assert (
        task(np.repeat(signals, 2, 0)[None], rate_hz=100)[0, ::2].tolist()
        == task(signals[None])[0].tolist()
    )
    assert write_onnx(task, 50, tmp_path / "model.onnx", {}).shared_fraction > 0.999


@pytest.mark.parametrize("shape", [(60,), (60, 1)], ids=str)
def test_a_target_for_each_trial_keeps_its_shape_and_a_small_unit(shape, somatozoo, tmp_path):
    arrays = labelled.tones(classes=(1e-6, 2e-6, 3e-6))
    arrays["targets"] = arrays.pop("labels").reshape(shape)
    task = trained("regressor", arrays, tmp_path / "run")
    assert task.provenance["metrics"]["r2"] > 0.9
    assert task(arrays["signals"]).shape == shape
    np.savez(tmp_path / "a.npz", **arrays)
    _, row = printed(somatozoo("predict", tmp_path / "run", tmp_path / "a.npz", "--trial", 2))
    assert list(map(float, row)) == pytest.approx([2, 0.39, 3e-6], rel=0.15)


@pytest.mark.parametrize("config", ["classifier", "regressor"])
def test_snapshots_need_no_rate(config, somatozoo, tmp_path):
    signals, places_mm = skins.snapshots(150).values()
    known = {"labels": places_mm[:, 0] > 20} if config == "classifier" else {"targets": places_mm}
    task = trained(config, {"signals": signals} | known, tmp_path / "run")
    assert task.provenance["metrics"]["accuracy" if "labels" in known else "r2"] > 0.85
    assert task(signals[:5]).shape == (5, 2)
    np.savez(tmp_path / "a.npz", signals=signals, **known)
    somatozoo("convert", tmp_path / "a.npz", "--out", tmp_path / "a.h5")
    assert len(printed(somatozoo("predict", tmp_path / "run", tmp_path / "a.h5"))) == 151
    assert len(task.predict(signals[:5])) == 5
    assert write_onnx(task, own_rate_hz(task), tmp_path / "model.onnx", {}).shared_fraction > 0.999


def test_events_are_binned_learned_and_predicted(somatozoo, tmp_path):
    arrays = labelled.events()
    data, own = datamodules.from_arrays(**arrays), arrays["event_trials"] == 4
    edges = np.arange(21) / 50, np.arange(7)
    expected = np.histogram2d(arrays["event_times_s"][own], arrays["event_channels"][own], edges)[0]
    np.testing.assert_array_equal(data[4]["signals"], expected)
    task = trained("classifier", arrays, tmp_path / "run")
    assert task.provenance["metrics"]["accuracy"] == 1

    # Counts in finer bins add up, and a list without a rate or its last channel is no other.
    finer = datamodules.from_arrays(**arrays | {"rate_hz": 250})[4]["signals"]
    assert task.predict(finer, 250) == task.predict(expected, 50)
    kept = (arrays["event_trials"] < 2) & (arrays["event_channels"] < 5)
    few = {name: arrays[name][kept] for name in arrays if name.startswith("event_")}
    np.savez(tmp_path / "few.npz", **few, labels=[0, 1])
    rows = printed(somatozoo("predict", tmp_path / "run", tmp_path / "few.npz"))
    assert [row[1] for row in rows] == ["label", "0", "1"]
    found = somatozoo("evaluate", tmp_path / "run", "--data.path", tmp_path / "few.npz", "--json")
    assert json.loads(found.out)["accuracy"] == 1
    np.savez(tmp_path / "all.npz", **arrays)
    somatozoo("convert", tmp_path / "all.npz", "--out", tmp_path / "all.h5")
    assert datamodules.load(tmp_path / "all.h5").fingerprint == data.fingerprint


def test_tonics_event_arrays_become_channels_in_seconds():
    class Taps(torch.utils.data.Dataset):
        sensor_size = 3, 1, 2

        def __len__(self):
            return 4

        def __getitem__(self, trial):
            fields = [("t", int), ("x", int), ("p", bool)]
            return np.array([(5_000, 0, False), (25_000 + trial, 1, True)], fields), trial % 2

    trial = datamodules.from_dataset(torch.utils.data.Subset(Taps(), [0, 1, 3]), rate_hz=100)[2]
    assert (trial["signals"].shape, trial["label"]) == ((3, 6), "1")
    assert np.argwhere(trial["signals"]).tolist() == [[0, 0], [2, 4]]


def test_a_data_set_may_have_trials_of_any_length_and_targets_over_time():
    pairs = [(torch.ones(n, 2, 3) * n, torch.arange(n)[:, None] / 2) for n in (7, 9, 8)]
    data = datamodules.from_dataset(pairs, rate_hz=10, batch_size=3)
    batch = next(iter(data.predict_dataloader()))
    assert (batch["signals"].shape, batch["length"].tolist()) == ((3, 9, 6), [7, 9, 8])
    assert batch["targets"][2, :, 0].tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 0]


@pytest.mark.parametrize("settings", [{}, {"split_seed": 5}, {"fold": 2}], ids=str)
@pytest.mark.parametrize("kind", ["labels", "targets", "positions_mm"])
def test_no_group_straddles_a_drawn_split(kind, settings):
    arrays = labelled.tones()
    groups = np.array([f"person {k // 6}" for k in range(60)])
    known = arrays.pop("labels") if kind == "labels" else np.arange(120.0).reshape(60, 2)
    arrays = {"signals": arrays["signals"], "rate_hz": 100, "groups": groups, kind: known}
    split = datamodules.from_arrays(**arrays, **settings).split
    assert all(len(set(split[groups == group])) == 1 for group in groups)
    assert np.bincount(split).tolist() == [42, 6, 12]


def test_too_few_groups_are_named():
    data = datamodules.from_arrays(**labelled.tones(), groups=np.arange(60) // 30)
    with pytest.raises(zoo.InputError, match="each of the 2 groups stays whole"):
        zoo.train("general/classifier", data)


def test_a_table_may_hold_targets_and_groups(tmp_path):
    rows = [f"{n},{k / 10},p{n // 2},{n * k},{k},{n + k}" for n in range(6) for k in range(5)]
    (tmp_path / "a.csv").write_text("\n".join(["trial,time_s,group,a,b,target_force_n", *rows]))
    trials = datamodules.load(tmp_path / "a.csv").trials
    assert (trials.rate_hz, trials.channel_names, trials.target_names) == (
        10,
        ["a", "b"],
        ["force_n"],
    )
    assert (trials.groups[5], trials.trial(2, "targets")[:, 0].tolist()) == ("p2", [2, 3, 4, 5, 6])


def test_named_channels_and_targets_are_matched_by_the_trainer():
    import lightning

    arrays = labelled.pushes() | {"channel_names": ["a", "b", "c"]}
    task = trained("regressor", arrays)
    reversed_ = {k: np.flip(x, -1) if np.ndim(x) else x for k, x in arrays.items()}
    run = lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    (found,) = run.test(task, datamodules.from_arrays(**reversed_), verbose=False)
    assert found["test/rmse"] == pytest.approx(task.provenance["metrics"]["rmse"])


def test_motor_units_and_presses_come_from_arrays_too():
    spikes = {"spike_times_s": np.arange(200) / 32, "spike_units": torch.arange(200) % 3}
    force = datamodules.from_arrays(**spikes, force_pct_mvc=np.arange(130) / 4, force_rate_hz=20)
    assert zoo.build("force/adexp", force).unit_ids == ["0", "1", "2"]
    presses = datamodules.from_arrays(**skins.recordings(), batch_size=4)
    assert zoo.build("skin/accurate", presses).channels == 9
    for config, data in (
        ("general/classifier", force),
        ("force/adexp", presses),
        ("general/regressor", presses),
    ):
        with pytest.raises(zoo.InputError, match="training and evaluating this model need"):
            zoo.build(config, data)


@pytest.mark.parametrize(
    ("source", "changes", "message"),
    [
        (labelled.tones, {"lables": 1}, "Did you mean 'labels'"),
        (labelled.tones, {"rate_hz": None}, "no sampling rate; give it with rate_hz="),
        (labelled.tones, {"labels": [1, 2]}, "there are 2 labels"),
        (labelled.tones, {"groups": [1, 2]}, "'groups' must be"),
        (labelled.tones, {"event_times_s": [1]}, "both 'signals' and events"),
        (labelled.pushes, {"targets": np.ones((60, 40, 2))}, "48 samples, but 40 rows"),
        (labelled.pushes, {"targets": np.full((60, 2), np.nan)}, "trial 0 of 'targets' has NaN"),
        (labelled.pushes, {"target_names": ["x", "x"]}, "2 different names"),
        (labelled.events, {"labels": [0, 1]}, "goes up to 59, but there are 2 trials"),
        (labelled.events, {"event_channels": None}, "'event_channels' too"),
        (labelled.events, {"event_channels": [0.5]}, "'event_channels' must be"),
        (labelled.events, {"rate_hz": 1e8}, "in seconds"),
    ],
)
def test_mistakes_in_arrays(source, changes, message):
    with pytest.raises(zoo.InputError, match=message):
        datamodules.from_arrays(**source() | changes)


def test_a_small_class_is_learned():
    random, labels = np.random.default_rng(0), (np.arange(1000) % 20 == 0).astype(int)
    signals = random.normal(size=(1000, 2)) + 1.6 * labels[:, None]
    metrics = trained("classifier", {"signals": signals, "labels": labels}).provenance["metrics"]
    assert metrics["balanced_accuracy"] > 0.7  # answering the large class always gives 0.5


def test_the_kind_of_signal_decides_what_the_config_leaves_open():
    random, labels = np.random.default_rng(0), {"labels": np.arange(20) % 2, "rate_hz": 1000}

    def built(signals, config="classifier", known=labels):
        return zoo.build(f"general/{config}", datamodules.from_arrays(signals=signals, **known))

    emg, counts = random.normal(size=(20, 1024, 2)), random.poisson(0.1, (20, 1024, 2))
    slow = np.sin(np.arange(1024)[:, None] / 200 + random.uniform(0, 6, (20, 1, 2)))
    found = [
        (task.settings.learning.flips, task.inputs.counts, task.inputs.encoder_rate_hz)
        for task in map(built, (emg, counts, slow, slow + emg / 3))
    ]
    assert found == [(1, 0, 1000), (0, 1, 62.5), (0, 0, 62.5), (0, 0, 1000)]
    forces = {"targets": slow, "rate_hz": 1000}
    tasks = [built(each, "regressor", forces) for each in (slow, emg * slow)]
    assert [task.settings.readout.tau_samples[-1] for task in tasks] == [64, 1024]


def test_traces_in_training_are_those_of_a_stream():
    readout = zoo.build("general/regressor", datamodules.from_arrays(**labelled.pushes())).readout
    readout.weights.data.normal_()
    counts = torch.rand(2, 37, readout.neurons)
    expected = readout.eval()(counts).float()
    first, state = readout.train().run(counts[:, :20])
    torch.testing.assert_close(
        torch.cat([first, readout.run(counts[:, 20:], state)[0]], 1), expected
    )


def test_layers_take_the_place_of_the_network(somatozoo, tmp_path):
    import lightning

    torch.manual_seed(0)
    layers = zoo.nn.Sequential(
        *(torch.nn.Linear(3, 24), zoo.nn.LIF(24, 3, recurrent=True, learn=["tau_ms"])),
        *(zoo.nn.Delay(24, max_delay_ms=4), torch.nn.Linear(24, 3), zoo.nn.LI(3, 2)),
    )
    arrays = labelled.tones()
    arrays["signals"] += np.eye(3)[np.arange(60) % 3, None]
    data = datamodules.from_arrays(**arrays)
    task = zoo.build("general/classifier", data, network=layers).eval()
    signals = torch.tensor(arrays["signals"][:5]).float()
    standardised = ((signals - task.encoder.baseline) / task.encoder.scale[0]).asinh()
    torch.testing.assert_close(task(signals), layers(standardised).mean(1), atol=1e-4, rtol=0)

    run = lightning.Trainer(max_epochs=30, accelerator="cpu", barebones=True, limit_val_batches=0)
    run.fit(task.train(), data)
    run.save_checkpoint(tmp_path / "a.ckpt")
    np.savez(tmp_path / "a.npz", **arrays)
    found = somatozoo("evaluate", tmp_path / "a.ckpt", "--data.path", tmp_path / "a.npz", "--json")
    assert json.loads(found.out)["accuracy"] > 0.8


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        (lambda nn: [nn.Linear(4, 5), zoo.nn.LIF(5)], "takes 4 inputs, but the data has 3"),
        (lambda nn: [nn.Linear(3, 5), zoo.nn.LI(5)], "has 5 neurons, but the data needs 3"),
        (lambda nn: [nn.Linear(3, 5), nn.ReLU()], r"network\[1\], a ReLU"),
        (lambda nn: [nn.Linear(3, 5), zoo.nn.LIF(5), nn.Linear(5, 3)], "must end with neurons"),
        (lambda nn: [nn.Linear(3, 5), zoo.nn.LIF(6)], "cannot lead from 3 to 6"),
    ],
)
def test_layers_that_do_not_fit_are_named(layers, message):
    data = datamodules.from_arrays(**labelled.tones())
    with pytest.raises(zoo.InputError, match=message):
        zoo.build("general/classifier", data, network=zoo.nn.Sequential(*layers(torch.nn)))
