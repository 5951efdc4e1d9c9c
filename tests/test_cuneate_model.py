"""The cuneate family from a user's side: training, predicting, the authors' files, the studies."""

import csv
import json

import numpy as np
import pytest
import torch
from scipy.io import savemat

import zoo
from datamodules import CuneateDataModule
from datamodules.cuneate.constants import read_constants
from datamodules.skin import forearm
from tests import skins
from zoo.config import load_config
from zoo.evaluation.two_point import Psychometric, felt_points_mm, fit_psychometric, latency_map_ms
from zoo.learning.calcium import torch_threads
from zoo.neurons import Cuneate
from zoo.presets.cuneate_fields import seed_weights
from zoo.readouts.centroid import CentroidDecoder, CentroidDecoding
from zoo.training import fit, prepare

SIDE_MM = np.linspace(4, 36, 3)
SENSORS_MM = np.stack(np.meshgrid(SIDE_MM, SIDE_MM), -1).reshape(-1, 2)
TRAIN = ("train", "--config", "cuneate/calcium", "--model.fields.grid", "[4,8]")
# The stand-ins, in the file's units, but for a capacitance of 50 pF.
CONSTANTS = dict(  # noqa: C408
    Cm=5e-11, gL=8.1e-9, EL=-62.3, Vt=-52, deltaT=1.3, gCa=21e-9, ECa=121, gK=2e-8, EK=-104.5,
    eqCaa1=-60.8, eqCaa2=6.3, tauEqCaa=27e-5, eqCai1=-68, eqCai2=1.3, tauEqCai=0.021,
    eqKCa1=22e-8, eqKCa2=48e-9, tauEqKCa=13e-4, eqKVm1=-64, eqKVm2=0.8, tauEqKVm=11e-4,
    CCarest=101e-9, tauCa=63e-4, BCa=130 * np.pi * 2, dcell=2, dshell=0.5, Vboost=0, CCaboost=1e-7,
)  # fmt: skip


def saved(path, **changes):
    arrays = skins.recordings(20) | {"sensor_positions_mm": SENSORS_MM} | changes
    np.savez(path, **{name: each for name, each in arrays.items() if each is not None})
    return path


def trained(path, grid=(4, 8), **overrides):
    overrides = {"data.path": str(path), "model.fields.grid": grid, **overrides}
    config = load_config("cuneate/calcium", overrides)
    data = CuneateDataModule(**config.data)
    return fit(prepare(config, data), data), data


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return trained(saved(tmp_path_factory.mktemp("cuneate") / "skin.npz"))


def test_neither_labels_nor_threads_nor_batches_change_the_weights(tmp_path):
    shuffled_mm = np.random.default_rng(1).permutation(skins.recordings(20)["positions_mm"])
    common = {"grid": (10, 14), "trainer.max_epochs": 2}
    first, _ = trained(saved(tmp_path / "a.npz"), **common)
    second, _ = trained(saved(tmp_path / "b.npz", positions_mm=shuffled_mm), **common)
    with torch_threads(2):
        third, _ = trained(saved(tmp_path / "c.npz"), **common, **{"data.batch_size": 3})
    for other in (second, third):
        assert all(map(torch.equal, first.state_dict().values(), other.state_dict().values()))
    assert not torch.equal(first.synapses.excitatory, second.reseed().synapses.excitatory)


def test_a_skin_in_another_unit_is_localised(small):
    model, data = small
    assert model.encoder.nm_per_unit < 0.2
    metrics = model.evaluate([*data.loader(range(20))])
    assert metrics["median_error_mm"] < 10 and not metrics["missed_fraction"]  # the centre: 17


def test_a_removed_offset_is_removed_in_predicting_too(tmp_path):
    signals = skins.recordings(20)["signals"]
    offsets = np.random.default_rng(2).normal(0, 3, (20, 1, 9))
    path = saved(tmp_path / "skin.npz", signals=signals + offsets)
    model, _ = trained(path, **{"data.remove_offset": True})
    [plain], [shifted] = (model.predict(each, 50) for each in (signals[0], signals[0] + offsets[0]))
    assert shifted == pytest.approx(plain, abs=0.05) and plain.start_s >= 0.3


def test_seed_weights_fall_with_distance():
    sensors_mm = np.array([(1.0, 0), (2, 0), (4, 0), (9, 0)])
    weights = seed_weights(np.array([(0.0, 0), (13, 0)]), sensors_mm, 5)
    assert pytest.approx(np.array([[1, 0.2 + 0.8 / 3, 0.2, 0], [0, 0, 0, 1]])) == weights.T


def test_streaming_equals_one_call(small):
    model, data = small
    signals = np.concatenate([data[0]["signals"], np.zeros((40, 9)), data[1]["signals"]])
    stream, estimates = model.stream(50, window_ms=10, stride_ms=10), []
    for chunk in np.split(signals, [1, 1, 20, 27, 100]):
        stream.push(chunk)
        estimates += stream.estimates
    assert len(stream.contacts) == 2 and stream.contacts == model.predict(signals, 50)
    assert estimates and estimates == model.track(signals, 50, window_ms=10, stride_ms=10)


def test_the_decoder_on_spikes_worked_by_hand():
    settings = CentroidDecoding(window_ms=20, stride_ms=10, bridge_ms=30)
    decoder = CentroidDecoder(settings, np.array([(0.0, 0), (6, 3)]), 1)
    [contact] = decoder.push(np.array([5, 12, 13, 60]), np.array([0, 1, 1, 0]), 65)
    windows = decoder.estimates
    assert contact == pytest.approx((0, 0.005, 0.014, 4, 2))
    assert [(round(w.end_s, 3), w.x_mm) for w in windows] == [(0.01, 0), (0.02, 4), (0.03, 6)]
    assert decoder.touching[0].start_s == pytest.approx(0.06)


def test_a_silent_press_is_a_reported_miss(small, tmp_path):
    model, _ = small
    assert model.predict(np.zeros((50, 9)), 50) == []
    data = CuneateDataModule(saved(tmp_path / "silent.npz", signals=np.zeros((20, 50, 9))))
    metrics = model.evaluate(data.test_dataloader())
    assert metrics["missed_fraction"] == 1 and np.isfinite(list(metrics.values())).all()


@pytest.mark.parametrize(
    ("sensors_mm", "message"),
    [(None, "sensor_positions_mm"), (0 * SENSORS_MM, "same place"), (SENSORS_MM / 1e3, "metres")],
)
def test_sensor_positions_are_needed(sensors_mm, message, tmp_path, refused):
    path = saved(tmp_path / "skin.npz", sensor_positions_mm=sensors_mm)
    assert message in refused(*TRAIN, "--data.path", path, "--out", tmp_path / "run")


def test_training_needs_no_labels(small, tmp_path, somatozoo):
    path = saved(tmp_path / "skin.npz", positions_mm=None)
    somatozoo(*TRAIN, "--data.path", path, "--out", tmp_path / "run")
    assert torch.equal(zoo.load(tmp_path / "run").synapses.net, small[0].synapses.net)
    assert "median_error_mm" not in json.loads((tmp_path / "run/metrics.json").read_text())


def write(path, **variables):
    path.parent.mkdir(parents=True, exist_ok=True)
    savemat(path, variables)


def cell(*items):
    cells = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        cells[0, index] = item
    return cells


@pytest.fixture
def repository(tmp_path):
    """The authors' layout, with indentations 0, 2, 3, 5, 10 and 11."""
    root, generator = tmp_path / "theirs", np.random.default_rng(0)
    second = root / "2nd Layer/Data"
    for n in (0, 2, 3, 5, 10, 11):
        for folder, rows in (("Spikes Training", 1100 + n), ("Spikes Output", 600)):
            spikes = 1.0 * (generator.random((rows, 126)) < 0.03)
            write(second / folder / f"Spike_Indentation_{n}.mat", Spikes=spikes)
        force_n = 2.0 * (np.arange(80 + n) > 30)[:, None]
        fbg = {"Time": 0 * force_n, "DeltaBraggW": 0.05 * force_n * np.eye(21)[n]}
        write(root / f"1st Layer/Data/Indentation{n}.mat", FBG=fbg, LoadCell={"Fz": -force_n})
    folds = {"TrainIndx": cell([0, 2, 3, 5], [3, 5, 10, 11]), "TestIndx": cell([10, 11], [0, 2])}
    write(second / "TrainIndexes.mat", **folds)
    write(second / "OrdemTrain02.mat", CycSort=[4, 1, 3, 2])
    write(second / "used_in_report.mat", params={"params": CONSTANTS})
    (root / "Plot Results/Data").mkdir(parents=True)
    for name, rows in (("Centroids_SkinRS", 12), ("FBGPositions3D", 21)):
        np.savetxt(root / f"Plot Results/Data/{name}.txt", midline(range(rows)), delimiter="\t")
    return root


def midline(numbers):
    return np.array([(0, -2, 10 + 6.5 * n) for n in numbers])


def test_the_authors_fold_trains_with_their_order_and_constants(repository):
    model, data = trained(repository, **{"data.fold": 1})
    assert data.positions_mm[:, 0] == pytest.approx(
        forearm.unroll_points(midline([11, 3, 10, 5, 0, 2]))
    )
    assert data.trials.lengths.tolist() == [1111, 1103, 1110, 1105, 600, 600]
    assert (data.split[4:] == 2).all() and (data.split[:4] < 2).all()
    order = next(iter(data.train_dataloader()))["trial"].tolist()
    assert order == sorted(order)
    assert model.settings.neuron.capacitance_pf == pytest.approx(50)
    assert model.evaluate(data.test_dataloader())["missed_fraction"] == 0
    with pytest.raises(zoo.InputError, match="no fold 2"):
        CuneateDataModule(repository, fold=2)


def test_the_authors_raw_presses(repository):
    data = CuneateDataModule(repository / "1st Layer/Data")
    assert [int(data[n]["signals"][-1].argmax()) for n in range(6)] == [0, 2, 3, 5, 10, 11]
    assert (data[4]["rate_hz"], data[4]["peak_force_n"]) == (100, 2)
    assert data[4]["positions_mm"] == pytest.approx(forearm.unroll_points(midline([10])))


def test_first_layer_spikes_give_what_their_signals_give(tmp_path):
    model = zoo.load("cuneate/calcium.forearm_sim")
    signals = CuneateDataModule(simulator={"presses": 5})[1]["signals"][:100]
    [result] = model.run_trials({"trials": [signals], "rate_hz": 100}, [0], record=True)
    spikes = np.zeros((1010, 126))
    spikes[result.spikes["afferents"].step, result.spikes["afferents"].neuron] = 1
    trains = np.split(spikes, 6, axis=1)
    slow, fast = cell(*trains[:4]), cell(*(train[:1000] for train in trains[4:]))
    write(tmp_path / "any.mat", SA2={"Spk_ABS": slow}, PC={"Spk_ABS": fast})
    recording = CuneateDataModule.read_recording(str(tmp_path / "any.mat"), None, 21)
    assert result.rows and next(model.run_trials(recording, [0])).rows == result.rows


def test_constants_are_converted_or_refused(tmp_path):
    write(tmp_path / "c.mat", params={"params": CONSTANTS})
    constants, expected = read_constants(tmp_path / "c.mat"), Cuneate(capacitance_pf=50)
    assert constants == pytest.approx({name: getattr(expected, name) for name in constants})
    write(tmp_path / "c.mat", params={"params": CONSTANTS | {"Cm": 43}})
    with pytest.raises(zoo.InputError, match="Cm is 43, which cannot be in F"):
        read_constants(tmp_path / "c.mat")


@pytest.mark.parametrize(
    ("tips", "felt"), [([], []), ([5], [5]), ([5, 12], [8.5]), ([5, 14], [5]), ([5, 25], [5, 25])]
)
def test_minima_of_the_latency_map(tips, felt):
    centres_mm = np.stack(np.meshgrid(range(30), range(9), indexing="ij"), -1).reshape(-1, 2)
    # Terraced, as whole steps make it: a terrace is no minimum.
    times_ms = [np.linalg.norm(centres_mm - (x, 4), axis=1) // 4 for x in tips]
    neurons = np.tile(np.arange(270), len(tips))
    latency_ms = latency_map_ms(np.array(times_ms).ravel(), neurons, (30, 9))
    points_mm = felt_points_mm(latency_ms, centres_mm, 10)
    assert points_mm[:, 0] == pytest.approx(felt, abs=0.5)


def test_the_fit_recovers_the_papers_curve():
    x_mm = np.array([0, *range(20, 65, 5)])
    fit = fit_psychometric(x_mm, 0.53 / (1 + np.exp(-0.35 * (x_mm - 35.26))) + 0.27)
    assert fit.threshold_mm() == pytest.approx(41.72, abs=0.05)
    assert Psychometric(0.4, 0.35, 35, 0.27).threshold_mm() is None
    assert fit.threshold_mm(tried_mm=[20, 60]) == fit.threshold_mm()
    assert [fit.threshold_mm(tried_mm=each) for each in ([45, 90], [20, 40])] == [None, None]


@pytest.mark.parametrize(
    ("study", "options", "table", "column"),
    [
        ("learning", ("--study.folds", 2), "folds", "learned"),
        ("intensity", (), "activity-against-force", "slow_hz"),
        ("two-point", ("--study.trials", 2), "two-point-discrimination", "felt_as_two"),
    ],
)
def test_each_study_runs(study, options, table, column, tmp_path, somatozoo):
    if study == "learning":
        options += TRAIN[3:]
    if study != "two-point":
        options += ("--data.simulator.presses", 10)
    somatozoo("study", f"cuneate-{study}", "--out", tmp_path, *options)
    rows = csv.DictReader((tmp_path / f"{table}.csv").read_text().splitlines())
    values = [float(row[column]) for row in rows]
    assert np.isfinite(values).all() and len(set(values)) > 1
