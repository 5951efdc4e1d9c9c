"""Training from configs, through the command line."""

import json
import pickle

import lightning
import numpy as np
import pytest
import torch
import yaml

import zoo
from _somatozoo.errors import InputError
from datamodules import SkinDataModule
from tests import skins
from tests.tiny_models import CONFIGS
from zoo.cli import main
from zoo.config import load_config
from zoo.families import SkinLocaliser
from zoo.registry import bundled_configs
from zoo.training import fit, prepare
from zoo.training.callbacks import EpochRecorder

SKIN_CONFIGS = [name for name in CONFIGS if name.startswith("skin/")]


@pytest.fixture(scope="module")
def own_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "own.npz"
    np.savez(path, **skins.snapshots())
    return path


@pytest.fixture(scope="module")
def train(own_file):
    return ["train", "--config", "skin/sf_dir", "--data.path", own_file, *skins.QUICK]


@pytest.fixture(scope="module")
def run_folder(train, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    assert main([str(word) for word in (*train, "--out", out)]) == 0
    return out


def trained(config, path, epochs, **overrides):
    small = {"model.map.neurons": 144, "model.snapshot_ms": 1000, "model.learning.press_ms": 400}
    trainer = {
        "max_epochs": epochs,
        "check_val_every_n_epoch": epochs,
        "enable_progress_bar": False,
    }
    data = SkinDataModule(path)
    run = prepare(load_config(config, {"trainer": trainer, **small, **overrides}), data)
    return fit(run, data), data


def weights(model):
    return zoo.load(model).state_dict()


def test_the_run_folder_is_complete_and_evaluates_to_its_own_metrics(
    run_folder, own_file, somatozoo, tmp_path
):
    metrics = json.loads((run_folder / "metrics.json").read_text())
    assert metrics["trials"] == 40
    assert json.loads(somatozoo("evaluate", run_folder, "--json").out) == metrics
    (tmp_path / "copy").write_bytes(own_file.read_bytes())
    assert (
        json.loads(
            somatozoo("evaluate", run_folder, "--data.path", tmp_path / "copy", "--json").out
        )
        == metrics
    )
    assert "fused kernels" in (run_folder / "train.log").read_text()
    page = (run_folder / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 3


def test_config_yaml_repeats_the_run_and_a_seed_changes_it(run_folder, somatozoo, tmp_path):
    again = ["train", "--config", run_folder / "config.yaml", "--out", tmp_path]
    somatozoo(*again)
    torch.testing.assert_close(weights(tmp_path), weights(run_folder), rtol=0, atol=0)
    somatozoo(*again, "--seed", 1, "--overwrite")
    key = "network.weights_pa.afferents->output"
    assert not torch.equal(weights(tmp_path)[key], weights(run_folder)[key])


@pytest.mark.parametrize("schedule", ["cosine", "adaptive"])
def test_a_broken_run_resumes_to_the_unbroken_result(
    schedule, train, somatozoo, refused, monkeypatch, tmp_path
):
    train = [*train, "--trainer.max_epochs", 4, "--model.optimisation.schedule", schedule, "--out"]
    somatozoo(*train, tmp_path / "whole")

    def power_cut(self, trainer, *args):
        if trainer.current_epoch == 2 and trainer.global_step % 7 == 0:
            raise OSError("power cut")

    with monkeypatch.context() as patch:
        patch.setattr(EpochRecorder, "on_train_batch_end", power_cut)
        somatozoo(*train, tmp_path / "broken", status=2)
    assert "--resume" in refused("evaluate", tmp_path / "broken")
    assert "--resume" in refused(*train, tmp_path / "broken")
    assert "seed" in refused(*train, tmp_path / "broken", "--resume", "--seed", 5)
    assert "epoch 1/" not in somatozoo(*train, tmp_path / "broken", "--resume").err
    for file in ("model.ckpt", "last.ckpt"):
        torch.testing.assert_close(
            *(weights(tmp_path / run / file) for run in ("broken", "whole")), rtol=0, atol=0
        )
    assert len({(tmp_path / run / "history.csv").read_text() for run in ("broken", "whole")}) == 1


def test_test_trials_do_not_touch_training(tmp_path):
    arrays = skins.snapshots(60) | {"split": np.arange(60) % 3}
    np.savez(tmp_path / "a.npz", **arrays)
    arrays["signals"][2::3] *= 3
    arrays["positions_mm"][2::3] += 500
    np.savez(tmp_path / "b.npz", **arrays)
    a, b = (
        trained("skin/sf_dir", tmp_path / name, 1)[0].state_dict() for name in ("a.npz", "b.npz")
    )
    torch.testing.assert_close(a, b, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("config", "rule"),
    [(name, "count") for name in SKIN_CONFIGS]
    + [("skin/sf_dir", "bptt"), ("skin/combined", "bptt")],
)
def test_every_config_learns_and_keeps_its_signs(config, rule, own_file):
    model, data = trained(config, own_file, 14, **{"model.learning.rule": rule})
    assert model.evaluate(data.test_dataloader())["median_error_mm"] < 5  # guessing gives 16
    for projection in model.network.graph.projections:
        values = model.network.weights_pa[projection.name]
        assert projection.sign != "excitatory" or values.min() >= 0
        assert projection.sign != "inhibitory" or values.max() <= 0
    for name, population in model.network.graph.populations.items():
        assert model.network.offsets_pa[name].max() <= population.offset_bounds_pa[1]


def test_gradients_that_overflow_round_a_loop_stop_the_run_with_advice(own_file):
    uncut = {"model.learning.rule": "bptt", "model.network.projections.1.backpropagate": True}
    with pytest.raises(InputError, match=r"diverged.*backpropagate: false"):
        trained("skin/feedback", own_file, 1, **uncut)


@pytest.mark.parametrize("config", ["skin/sf_dir", "skin/accurate"])
@pytest.mark.parametrize(
    "skin",
    [
        {"channels": 4, "size_mm": 8, "gain": 500, "offset": 2000},
        {"channels": 100, "size_mm": 600, "gain": 1e-6},
    ],
)
def test_other_skins_need_no_other_settings(config, skin, tmp_path):
    np.savez(tmp_path / "skin.npz", **skins.snapshots(**skin))
    model, data = trained(config, tmp_path / "skin.npz", 10)
    assert model.evaluate(data.test_dataloader())["median_error_mm"] < skin["size_mm"] / 8


def test_it_learns_with_two_bit_weights(own_file):
    aware, data = trained("skin/sf_dir", own_file, 14, **{"model.network.weight_bits": 2})
    assert len(aware.network.effective_weights_pa()["afferents->output"].unique()) <= 4
    assert aware.evaluate(data.test_dataloader())["median_error_mm"] < 5


def test_a_silent_population_is_named(train, somatozoo, tmp_path):
    starved = ["--model.network.populations.output.bias_pa", -1000]
    outcome = somatozoo(*train, *starved, "--out", tmp_path)
    assert outcome.err.count("warning: population 'output' is silent") == 1
    assert json.loads((tmp_path / "metrics.json").read_text())["missed_fraction"] == 1


def test_plain_lightning_trains_saves_and_loads_it(own_file, tmp_path):
    data, settings = (
        SkinDataModule(own_file),
        load_config("skin/sf_dir", {"model.map.neurons": 64}).model,
    )
    model = SkinLocaliser.for_data(settings, data.train_dataloader())
    trainer = lightning.Trainer(max_steps=3, accelerator="cpu", barebones=True)
    trainer.fit(model, data)
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    for twin in (
        SkinLocaliser.load_from_checkpoint(tmp_path / "own.ckpt"),
        zoo.load(tmp_path / "own.ckpt"),
        pickle.loads(pickle.dumps(zoo.load(tmp_path / "own.ckpt"))),
    ):
        torch.testing.assert_close(twin.state_dict(), model.state_dict())


PROJECTIONS = "--model.network.projections"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            ["--model.learning.rul", "bptt"],
            "unknown key 'model.learning.rul'. Did you mean 'rule'?",
        ),
        (["--data.batchsize", 3], "unknown key 'data.batchsize'. Did you mean 'batch_size'?"),
        (["--trainer.epochs", 3], "unknown key 'trainer.epochs'. Did you mean"),
        (["--trainer.max_epochs", "many"], "max_epochs"),
        (
            ["--model.learning.rule", "hebb"],
            "model.learning.rule: input should be 'count' or 'bptt'",
        ),
        (["--config", "skin/sfdir"], "Did you mean 'skin/sf_dir'?"),
        (["--data.path", "eflsh"], "Did you mean 'eflesh'?"),
        (
            [f"{PROJECTIONS}.0.target", "outptu"],
            "projections.0 (afferents->outptu) names the unknown population 'outptu'. "
            "Did you mean 'output'?",
        ),
        (
            [f"{PROJECTIONS}.0.sign", "excitatory"],
            "projections.0: afferents->output: initial_pa [-5, 5] "
            "goes against the sign 'excitatory'",
        ),
        (
            [
                "--config",
                "skin/feedback",
                f"{PROJECTIONS}.1.delay_ms",
                0,
                f"{PROJECTIONS}.2.delay_ms",
                0,
            ],
            "the loop interneurons -> output -> interneurons has no delay",
        ),
        ([f"{PROJECTIONS}.0.delay_ms", 1.5], "not a whole number of steps"),
        ([PROJECTIONS, "[]"], "no path from 'afferents' to 'output'"),
        (["--model.network.populations.extra", "{}"], "populations.extra needs a size"),
        (
            ["--model.network.dt_ms", 10, f"{PROJECTIONS}.0.delay_ms", 10],
            "populations.afferents: dt_ms 10 exceeds",
        ),
    ],
)
def test_a_wrong_config_is_refused_before_anything_is_written(
    options, message, train, refused, tmp_path
):
    assert message in refused(*train, *options, "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_yaml_as_people_save_it(tmp_path):
    text = bundled_configs()["skin/sf_dir"].read_text()
    (tmp_path / "c.yaml").write_bytes(
        text.replace("0.001", "1e-3").replace("\n", "\r\n").encode("utf-8-sig")
    )
    parse = SkinLocaliser.settings_type.parse
    assert parse(load_config(tmp_path / "c.yaml").model) == parse(yaml.safe_load(text)["model"])
    (tmp_path / "c.yaml").write_text(text + "updates: 3\n")
    with pytest.raises(zoo.InputError, match="repeats the key 'updates'"):
        load_config(tmp_path / "c.yaml")
