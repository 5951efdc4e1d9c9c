"""What stands beside a run's metrics: the conventional model, the comparison and the cost."""

import csv
import json
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from scipy import stats

import datamodules
import zoo
from tests import labelled
from zoo.baselines import best_baseline, compare
from zoo.baselines.models import ridge_of, separately
from zoo.baselines.problems import Classification, Regression
from zoo.evaluation.cost import cost_of

TINY = ["--model.encoder.mixed_afferents", 16, "--model.network.populations.output.size", 16]


def baseline_on(config, data):
    task = zoo.build(config, data).eval()
    found = best_baseline(task, data, task.score(data.test_dataloader()), 60)
    return found.problem.metrics(found.scored)


def test_an_untrained_network_loses_to_the_baseline_in_every_output(somatozoo, tmp_path):
    np.savez(file := tmp_path / "tones.npz", **labelled.tones(trials=90))
    run, words = tmp_path / "run", ["train", "--config", "general/classifier", "--data.path", file]
    words += [*TINY, "--trainer.max_steps", 1, "--model.optimisation.freeze", "readout"]
    printed = somatozoo(*words, "--out", run).out
    metrics = json.loads((run / "metrics.json").read_text())
    assert (metrics["accuracy"], metrics["baseline"]["accuracy"]) == (pytest.approx(1 / 3), 1)
    assert metrics["comparison"]["winner"] == "baseline"
    assert (sentence := metrics["comparison"]["sentence"]).startswith("The baseline wins by 67 ")
    assert sentence in printed
    assert f"</h1>\n<h2>Test results</h2>\n<p>{sentence}" in (run / "report.html").read_text()
    assert json.loads(somatozoo("evaluate", run, "--json").out) == metrics

    stem = run / "figures" / "confusions-and-accuracy-against-time"
    assert ElementTree.parse(stem.with_suffix(".svg")).getroot().tag.endswith("svg")
    with stem.with_suffix(".csv").open() as table:
        cells = [float(row["value"]) for row in csv.DictReader(table) if row["value"]]
    assert np.reshape(cells, (3, 3)).astype(bool).tolist() == [[True, False, False]] * 3

    np.savez(other := tmp_path / "other.npz", **labelled.tones(seed=1))
    assert "baseline" not in somatozoo("evaluate", run, "--data.path", other).out
    somatozoo(*words, "--no-baseline", "--out", run, "--overwrite")
    assert {"baseline", "cost"} & json.loads((run / "metrics.json").read_text()).keys() == {"cost"}


def test_the_baseline_is_chosen_without_the_test_trials():
    arrays = labelled.pushes()
    split = datamodules.from_arrays(**arrays).split
    spoilt = arrays["targets"] + 100 * (split == 2)[:, None, None]
    found = []
    for targets in (arrays["targets"], spoilt):
        data = datamodules.from_arrays(**arrays | {"targets": targets, "split": split})
        task = zoo.build("general/regressor", data).eval()
        found.append(best_baseline(task, data, task.score(data.test_dataloader()), 60))
    assert found[0].validation_errors == found[1].validation_errors
    errors = [each.problem.metrics(each.scored)["rmse"] for each in found]
    assert errors == [pytest.approx(0, abs=0.4), pytest.approx(100, abs=0.4)]


def test_one_validation_person_does_not_choose_the_baseline_alone():
    """Loudness tells everyone's class. Only for that person does it mislead."""
    labels, people = np.arange(160) % 2, np.arange(160) // 20
    loud = np.where(people == 6, 1 - labels, labels)
    signals = np.random.default_rng(0).normal(size=(160, 40, 2)) * (1 + 4 * loud)[:, None, None]
    split = np.clip(people - 5, 0, 2)
    data = datamodules.from_arrays(
        signals=signals, labels=labels, rate_hz=100, groups=people, split=split
    )
    task = zoo.build("general/classifier", data).eval()
    best = best_baseline(task, data, task.score(data.test_dataloader()), 60)
    assert best.validation_errors[best.name] == pytest.approx(20 / 140)
    assert all(each.correct for each in best.scored)


def test_no_model_is_begun_when_the_time_is_up():
    task = zoo.build("general/classifier", data := datamodules.from_arrays(**labelled.tones()))
    found = best_baseline(task, data, task.score(data.test_dataloader()), 1e-9)
    assert len(found.validation_errors) == 1


def test_the_interval_is_that_of_a_paired_test():
    random = np.random.default_rng(0)
    theirs = random.random(2000) < 0.6
    ours = np.where(random.random(2000) < 0.1, ~theirs, theirs)
    found = compare(
        Classification, 1.0 * ours[None], 1.0 * theirs[None], (ours.mean(), theirs.mean())
    )
    expected = stats.ttest_rel(1.0 * ours, 1.0 * theirs).confidence_interval()
    assert (found.low, found.high) == pytest.approx(tuple(expected), abs=0.002)


def test_a_difference_that_one_person_makes_is_a_tie():
    theirs, people = np.ones((1, 600)), np.arange(600) // 100
    ours = np.where(people == 0, 0.1, 1.01)[None]
    both = ours.mean() ** 0.5, 1.0
    assert compare(Regression, ours, theirs, both).winner(False) == "spiking"
    assert compare(Regression, ours, theirs, both, people).winner(False) == "tie"


def test_the_cost_is_that_of_the_layers_spikes():
    layers = zoo.nn.Sequential(
        torch.nn.Linear(3, 10), zoo.nn.LIF(10, 3), torch.nn.Linear(10, 7), zoo.nn.LIF(7, 3)
    )
    layers[2].weight.data[:2] = 0
    data = datamodules.from_arrays(**labelled.tones())
    task, signals = zoo.build("general/classifier", data, network=layers).eval(), data[0]["signals"]
    first = layers[1](task.encoder(torch.tensor(signals)[None]) + layers[0].bias).detach()
    counts = float(first.sum()), float(layers[2:](first).detach().sum())
    cost = cost_of(task, [(torch.tensor(signals), 100)])
    assert counts[0] > 0
    assert cost["spikes_per_s"] == pytest.approx(sum(counts) / 0.4)
    assert cost["synaptic_ops_per_s"] == pytest.approx((5 * counts[0] + counts[1]) / 0.4)
    assert cost["multiply_adds_per_s"] == pytest.approx(30 * 100 + (7 * 3 + 7) / 0.4)


def test_seeds_and_folds_are_summed_up(somatozoo, refused, tmp_path):
    np.savez(file := tmp_path / "a.npz", **labelled.pushes(24, 16), groups=np.arange(24) // 4)
    words = ["train", "--config", "general/regressor", "--data.path", file, *TINY, "--updates", 2]
    words += ["--seeds", 2, "--folds", 2, "--out", tmp_path / "all"]
    printed = somatozoo(*words).out
    summary = json.loads((tmp_path / "all/summary.json").read_text())
    runs = [json.loads(each.read_text()) for each in sorted(tmp_path.glob("all/*/metrics.json"))]
    assert len({each["rmse"] for each in runs}) == summary["runs"] == 4
    assert summary["rmse"] == pytest.approx(np.mean([each["rmse"] for each in runs]))
    assert summary["rmse_low"] < summary["rmse"] < summary["rmse_high"]
    gaps = [each["rmse"] - each["baseline"]["rmse"] for each in runs]
    assert summary["comparison"]["difference"] == pytest.approx(np.mean(gaps))
    assert summary["comparison"]["sentence"] in printed
    assert "--overwrite" in refused(*words)


@pytest.mark.slow
def test_the_svm_is_as_good_as_a_careful_users(real_data):
    real_data("roshambo")
    data = datamodules.load("roshambo")
    assert np.bincount(data.split).tolist() == [240, 60, 150]
    assert baseline_on("general/classifier", data)["accuracy"] >= 140 / 150


@pytest.mark.slow
def test_on_events_it_is_as_good_as_scikit_learns_svm_on_root_counts(real_data):
    from sklearn.svm import SVC

    real_data("ev-objects")
    data = datamodules.load("ev-objects")
    assert np.bincount(data.split).tolist() == [468, 108, 144]
    counts = np.array([data[trial]["signals"].reshape(2, 125, 78).sum(1) for trial in range(720)])
    rows, taught, tested = np.sqrt(counts).reshape(720, -1), data.split == 0, data.split == 2
    svm = SVC(C=10).fit(rows[taught], data.labels[taught])
    expected = svm.score(rows[tested], data.labels[tested])
    found = baseline_on("general/classifier", data)["accuracy"]
    assert found >= expected > 0.9 and found >= 133 / 144  # a tuned one is reported to get 134


def test_each_fingers_ridge_hears_only_its_own_columns():
    inputs = np.random.default_rng(0).normal(size=(200, 3))
    fit = separately(ridge_of(1e-6), [np.array([0, 2]), np.array([1])])
    answer = fit(inputs, inputs @ [[2, 0], [0, 3], [1, 0.1]])
    changes = answer(np.eye(3)) - answer(np.zeros((1, 3)))
    assert changes == pytest.approx(np.array([[2, 0], [0, 3], [1, 0]]), abs=0.02)


@pytest.mark.slow
def test_ridge_is_as_good_as_a_careful_users(real_data):
    real_data("openhdemg-sample")
    data = datamodules.load("openhdemg-sample", test_from_s=16.1)
    assert baseline_on("force/adexp", data)["rmse_pct_mvc"] == pytest.approx(1.65, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sizes", "shape"),
    [
        ("braille", [3780, 540, 1080], (53, 24)),
        ("myo-readings", [2400, 480, 960], (200, 8)),
        ("eflesh-force", [18, 2, 10], (360, 15)),
        ("hydrogel-eit", [6000, 1000, 1800], (1, 32)),
    ],
)
def test_a_public_set_has_its_split(name, sizes, shape, real_data):
    real_data(name)
    data = datamodules.load(name)
    assert (np.bincount(data.split).tolist(), data[0]["signals"].shape) == (sizes, shape)
