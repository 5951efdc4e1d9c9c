"""Fitting a trained skin model to a changed skin."""

import json

import numpy as np
import pytest

import datamodules
import zoo
from tests import skins
from zoo.learning.atlas import Atlas, fit_mixing

QUIET = {"trainer.enable_progress_bar": False, "baseline_s": 0}


def swap(channels, seed=0):
    random = np.random.default_rng(seed)
    return np.diag(random.lognormal(0, 0.25, channels)) + random.normal(
        0, 0.05, (channels, channels)
    )


@pytest.mark.parametrize("change", ["gains", "offset", "order and unit", "dead channel"])
def test_the_map_undoes_a_change_whatever_the_forces(change):
    old, random, matrix = skins.snapshots(1000), np.random.default_rng(1), swap(9)
    if change == "order and unit":
        matrix = 1000 * matrix[:, random.permutation(9)]
    matrix[:, 4] *= change != "dead channel"
    offset = random.normal(size=9) * (change == "offset")
    places_mm, unseen_mm = random.uniform(0, 40, (2, 40, 2))
    signals = random.uniform(0.7, 1.4, (40, 1)) * skins.responses(places_mm) @ matrix + offset
    fit = fit_mixing(Atlas(old["positions_mm"], old["signals"]), places_mm, signals, False)
    truth = skins.responses(unseen_mm)
    found = (truth @ matrix + offset - fit.offset) @ fit.matrix
    found *= np.linalg.norm(truth) / np.linalg.norm(found)  # the usual force is not known
    assert np.linalg.norm(found - truth) < (0.3 if "dead" in change else 0.1) * np.linalg.norm(
        truth
    )
    assert fit.unexplained < 0.01


def test_fifty_presses_mend_a_swapped_real_skin(somatozoo, real_data, tmp_path):
    real_data("eflesh")
    data, random = datamodules.load("eflesh"), np.random.default_rng(0)
    for name, part, count in (("few", 1, 50), ("later", 2, 100)):
        presses = [
            data[int(k)] for k in random.choice(np.flatnonzero(data.split == part), count, False)
        ]
        signals, places_mm = (
            np.array([p[key][0] for p in presses]) for key in ("signals", "positions_mm")
        )
        np.savez(tmp_path / name, signals=signals @ swap(15), positions_mm=places_mm)
    model, run = "skin/accurate.eflesh", tmp_path / "run"
    command = "train", "--config", "skin/recalibrate", "--data.path", tmp_path / "few.npz"
    somatozoo(*command, "--init", model, "--out", run, "--updates", 40, "--no-baseline")
    before, after = (
        json.loads(somatozoo("evaluate", each, "--data.path", tmp_path / "later.npz", "--json").out)
        for each in (model, run)
    )
    assert before["mean_error_mm"] > 2 and after["mean_error_mm"] <= 1
    assert (
        zoo.load(run)
        .network.weights_pa["afferents->output"]
        .equal(zoo.load(model).network.weights_pa["afferents->output"])
    )
    somatozoo("export", run, "--to", "onnx", "--out", tmp_path / "skin.onnx")  # it checks itself


@pytest.fixture(scope="module")
def trained():
    """Its data is in memory, so only its own atlas can serve."""
    overrides = {"model.map.neurons": 100, "model.snapshot_ms": 500, "updates": 300}
    return zoo.train(
        "skin/accurate",
        datamodules.from_arrays(**skins.snapshots(400)),
        overrides=QUIET | overrides,
    )


def presses(matrix, count=30, seed=1, **changes):
    places_mm = np.random.default_rng(seed).uniform(0, 40, (count, 2))
    arrays = {"signals": skins.responses(places_mm) @ matrix, "positions_mm": places_mm}
    return datamodules.from_arrays(**arrays | changes)


def test_a_model_keeps_its_atlas_through_one_recalibration_after_another(trained):
    def error_mm(model, matrix):
        return model.evaluate(presses(matrix, 60, 2).predict_dataloader())["mean_error_mm"]

    model, usual_mm = trained, error_mm(trained, np.eye(9))
    for matrix in (swap(9)[::-1], swap(9, 1)):
        assert error_mm(model, matrix) > 2 * usual_mm
        model = zoo.build("skin/recalibrate", presses(matrix), init=model).eval()
        assert error_mm(model, matrix) < 1.2 * usual_mm


def test_what_cannot_be_recalibrated_is_named(trained, caplog):
    for init, data, message in [
        (None, presses(swap(9)), "name it with --init"),
        ("force/adexp.hand_sim", presses(swap(9)), "trained skin model"),
        (trained, presses(swap(9)[:, :8]), "8 channels"),
        (trained, presses(swap(9), 4), "at least 5"),
        (trained, presses(swap(9), positions_mm=np.arange(200, 260).reshape(30, 2)), "outside"),
    ]:
        with pytest.raises(zoo.InputError, match=message):
            zoo.build("skin/recalibrate", data, init=init)
    wrong_mm = np.random.default_rng(5).uniform(0, 40, (30, 2))
    zoo.build("skin/recalibrate", presses(swap(9), positions_mm=wrong_mm), init=trained)
    assert "explain only" in caplog.text


def test_a_skin_that_has_not_changed_keeps_its_model(trained, caplog):
    presses = skins.snapshots(20)
    same = zoo.train(
        "skin/recalibrate",
        datamodules.from_arrays(**presses),
        init=trained,
        overrides=QUIET | {"updates": 10},
    )
    assert "stays as it is" in caplog.text
    before, after = (each(presses["signals"]).detach() for each in (trained, same))
    assert (after - before).norm(dim=1).max() < 0.3
