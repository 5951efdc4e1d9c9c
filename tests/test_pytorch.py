"""The models behave as any PyTorch model and any LightningModule does."""

import copy
import functools
import json
import logging
import pickle
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, prune
from torch.utils.data import DataLoader, TensorDataset

import datamodules
import zoo
from tests import labelled, skins
from tests.tiny_runs import TINY

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::FutureWarning"
)  # Lightning's
SF_DIR = "skin/sf_dir.forearm_sim"
SMALL = {"model.encoder.slow_afferents": 16, "model.encoder.mixed_afferents": 32}
SMALL |= {"model.network.populations.output.size": 16}
# Each config's test metric, and the shape that `forward` gives a trial.
CONFIGS = {
    "general/classifier": ("accuracy", (3,)),
    "general/regressor": ("rmse", (48, 2)),
    "skin/sf_dir": ("median_error_mm", (2,)),
    "cuneate/calcium": ("median_error_mm", (2,)),
    "force/adexp": ("rmse_pct_mvc", (400, 1)),
}
EACH_TASK = pytest.mark.parametrize("config", CONFIGS)
EACH_OPTIMISED_TASK = pytest.mark.parametrize("config", [c for c in CONFIGS if "cuneate" not in c])


@functools.cache
def data_for(config):
    family = config.split("/")[0]
    if family == "general":
        arrays = labelled.tones() if "classifier" in config else labelled.pushes()
        return datamodules.from_arrays(**arrays)
    settings = {k[5:]: each for k, each in TINY[family].items() if k.startswith("data.")}
    return datamodules.FAMILIES[family](**settings)


def built(config, **options):
    family = config.split("/")[0]
    small = {k: each for k, each in TINY[family].items() if k.startswith("model.")}
    overrides = (SMALL if family == "general" else small) | options.pop("overrides", {})
    return zoo.build(config, data_for(config), overrides=overrides, **options)


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(accelerator="cpu", enable_model_summary=False, **quiet | options)


def signals_for(config):
    if config == "force/adexp":
        return torch.poisson(torch.full((2, 400, 10), 0.1), torch.Generator().manual_seed(0))
    return next(iter(data_for(config).test_dataloader()))["signals"][:2]


def weights(task):
    return parameters_to_vector(task.parameters()).detach().clone()


@EACH_TASK
def test_a_plain_trainer_fits_validates_tests_and_predicts(config, somatozoo, tmp_path):
    task, data, (metric, shape) = built(config), data_for(config), CONFIGS[config]
    before, run = weights(task), trainer(max_epochs=1, limit_train_batches=3)
    run.fit(task, data)
    assert not torch.equal(weights(task), before)
    assert f"val/{metric}" in run.validate(task, data, verbose=False)[0]
    (tested,) = run.test(task, data, verbose=False)
    expected = task.evaluate(data.test_dataloader())
    assert tested == pytest.approx({f"test/{name}": value for name, value in expected.items()})
    assert torch.cat(run.predict(task, data)).shape == (len(data), *shape)

    run.save_checkpoint(tmp_path / "mine.ckpt")
    signals = signals_for(config)
    for load in (zoo.load, zoo.load_model, type(task).load_from_checkpoint):
        assert torch.equal(load(tmp_path / "mine.ckpt").eval()(signals), task.eval()(signals))
    if not config.startswith("general/"):
        found = json.loads(somatozoo("evaluate", tmp_path / "mine.ckpt", "--json").out)
        assert found == pytest.approx(expected | {"simulated": True})


def test_every_command_opens_a_checkpoint_that_the_trainer_saved(somatozoo, refused, tmp_path):
    task = zoo.build("texture/classifier", data := data_for("general/classifier"))  # NIR holds it
    run, model, file = trainer(max_epochs=20), tmp_path / "mine.ckpt", tmp_path / "tones.npz"
    run.fit(task, data)
    run.save_checkpoint(model)
    np.savez(file, **labelled.tones())
    assert "--data.path" in refused("evaluate", model)
    found = json.loads(somatozoo("evaluate", model, "--data.path", file, "--json").out)
    assert (found["accuracy"], found["trials"]) == (1, 12)  # the same test trials
    header, *rows = somatozoo("predict", model, file).out.splitlines()
    assert (header, rows[1][:6], len(rows)) == ("trial,label,confidence", "1,mid,", 60)
    for kind in ("onnx", "nir", "dynapse"):
        somatozoo("export", model, "--to", kind, "--out", tmp_path / kind)
    short = ["--deploy.retraining.updates", 2, "--deploy.tuning.updates", 2]
    somatozoo("deploy", model, "--data.path", file, *short, "--out", tmp_path / "chip")
    assert len(zoo.load_model(tmp_path / "chip").predict(labelled.tones()["signals"][0], 100)) == 1
    more = ["--config", "general/classifier", "--data.path", file, "--updates", 1]
    assert "starts from" in somatozoo("train", "--init", model, *more, "--out", tmp_path / "r").err


def test_a_loop_of_ones_own_learns_classes_with_adamw():
    task, arrays = zoo.build("general/classifier", data_for("general/classifier")), labelled.tones()
    signals = torch.tensor(arrays["signals"], dtype=torch.float32)
    truth = torch.tensor([task.classes.index(label) for label in arrays["labels"]])
    optimiser = torch.optim.AdamW(task.parameters(), 0.01)
    for _ in range(40):
        optimiser.zero_grad()
        cross_entropy(task(signals[:30]), truth[:30]).backward()
        optimiser.step()
    assert torch.equal(task.eval()(signals[30:]).argmax(1), truth[30:])


def test_a_loop_of_ones_own_learns_places_and_keeps_the_weights_signs():
    data = data_for("skin/sf_dir")
    task = zoo.build("skin/sc_bio", data, overrides={"model.map.neurons": 100})
    batch = next(iter(data.train_dataloader()))

    def error_mm():
        return (task(batch["signals"]) - batch["positions_mm"][:, 0]).norm(dim=1).mean()

    torch.manual_seed(0)
    before_mm, optimiser = error_mm().item(), torch.optim.AdamW(task.parameters(), 1.0)
    for _ in range(40):
        optimiser.zero_grad()
        error_mm().backward()
        optimiser.step()
    task.eval()
    assert error_mm() < before_mm / 2
    assert task.network.weights_pa["afferents->output"].min() == 0
    assert task.network.weights_pa["interneurons->output"].max() == 0


@EACH_OPTIMISED_TASK
@pytest.mark.parametrize("own_optimiser", [True, False])
def test_a_learning_rate_that_the_user_sets_is_the_one_used(config, own_optimiser):
    task = built(config)
    optimiser = task.configure_optimizers()
    for group in optimiser.param_groups:
        group["lr"] = 1e-9
    optimiser = torch.optim.AdamW(task.parameters(), 1e-9) if own_optimiser else optimiser
    before, task.configure_optimizers = weights(task), lambda: optimiser
    trainer(max_steps=3, limit_val_batches=0).fit(task, data_for(config))
    assert {group["lr"] for group in optimiser.param_groups} == {1e-9}
    torch.testing.assert_close(weights(task), before, rtol=0, atol=1e-7)


@pytest.mark.parametrize("own_optimiser", [True, False])
def test_a_scheduler_is_obeyed(own_optimiser):
    task, seen = built("general/classifier"), []
    optimiser = (
        torch.optim.AdamW(task.parameters()) if own_optimiser else task.configure_optimizers()
    )
    first, halving = (
        optimiser.param_groups[0]["lr"],
        torch.optim.lr_scheduler.StepLR(optimiser, 2, 0.5),
    )
    task.configure_optimizers = lambda: ([optimiser], [{"scheduler": halving, "interval": "step"}])
    optimiser.register_step_post_hook(lambda *_: seen.append(optimiser.param_groups[0]["lr"]))
    trainer(max_steps=5, limit_val_batches=0).fit(task, data_for("general/classifier"))
    assert seen == pytest.approx([first, first, first / 2, first / 2, first / 4])


@EACH_OPTIMISED_TASK
def test_mixed_precision_with_clipped_gradients(config):
    task, norms = built(config), []

    class Norms(lightning.Callback):
        def on_train_batch_end(self, *_):
            norms.append(
                torch.nn.utils.get_total_norm(
                    [p.grad for p in task.parameters() if p.grad is not None]
                )
            )

    options = {"precision": "bf16-mixed", "gradient_clip_val": 1e-4, "callbacks": Norms()}
    trainer(max_epochs=1, limit_train_batches=2, **options).fit(task, data_for(config))
    assert norms == [pytest.approx(1e-4, rel=1e-2)] * 2
    assert weights(task).isfinite().all()


def test_a_pretrained_skins_position_has_a_gradient_that_points_the_right_way():
    task, data = zoo.load(SF_DIR), datamodules.load("forearm_sim")
    batch = next(iter(data.test_dataloader()))
    signals = batch["signals"].requires_grad_()
    positions_mm = task(signals)
    assert (positions_mm - batch["positions_mm"][:, 0]).norm(dim=1).median() < 6
    (gradient,) = torch.autograd.grad(positions_mm[:, 0].sum(), signals)
    step = 0.001 * gradient.mean(1, keepdim=True).sign()  # 1 pm: a gradient is local
    task.provenance["signals"] = None  # or the step would be taken for an offset, and removed
    assert (task(signals + step) - task(signals - step))[:, 0].min() > 0
    assert torch.equal(task(signals), task(signals, rate_hz=100))


def test_noise_is_on_in_training_mode_only():
    task, signals = zoo.load(SF_DIR), datamodules.load("forearm_sim")[0]["signals"][None]
    assert torch.equal(task(signals), task(signals))
    assert not torch.equal(task.train()(signals), task(signals))


@EACH_TASK
def test_copies_pickles_state_dicts_and_double_precision(config):
    task, signals = built(config), signals_for(config)
    trainer(max_steps=3, limit_val_batches=0).fit(task, data_for(config))
    expected, fresh = task.eval()(signals), built(config).eval()
    assert not torch.equal(fresh(signals), expected)
    wrapped = torch.nn.Sequential(fresh)  # the keys must also be right below a prefix
    wrapped.load_state_dict(torch.nn.Sequential(task).state_dict())
    for twin in (copy.deepcopy(task), pickle.loads(pickle.dumps(task)), wrapped, task.model):
        assert torch.equal(twin(signals), expected)
    double = task.double()(signals)
    assert double.dtype == torch.float64
    assert (double - expected).abs().max() <= 0.05 * expected.abs().max()
    trainer(max_steps=1, precision="64-true").fit(task.train(), data_for(config))


def test_hooks_fire_and_pruning_holds():
    task, called = built("general/classifier"), []
    for part in (task.encoder, task.network, task.readout):
        part.register_forward_hook(lambda module, *_: called.append(module))
    prune.l1_unstructured(task.encoder, "mixed_pa", 0.5)
    task(signals_for("general/classifier"))
    assert called == [task.encoder, task.network, task.readout]
    trainer(max_steps=3, limit_val_batches=0).fit(task, data_for("general/classifier"))
    assert (task.encoder.mixed_pa == 0).float().mean() == 0.5


def test_lengths_hide_the_padding_and_bad_input_is_refused():
    task, signals = built("general/regressor"), signals_for("general/regressor").clone()
    torch.nn.init.normal_(task.eval().readout.weights)
    alone, signals[0, 20:] = task(signals[:1, :20]), torch.nan
    assert torch.equal(task(signals, lengths=[20, 48])[0, :20], alone[0])
    for bad, message in ((signals, "NaN"), (signals[1], "batch, time, 3"), (signals.mT, "swapped")):
        with pytest.raises(zoo.InputError, match=message):
            task(bad)


def test_a_tensor_dataset_trains_as_a_datamodule_and_in_a_plain_loader():
    arrays = labelled.tones(classes=(0, 1, 2))
    dataset = TensorDataset(torch.tensor(arrays["signals"]), torch.tensor(arrays["labels"]))
    data = datamodules.from_dataset(dataset, rate_hz=100)
    assert data.fingerprint == datamodules.from_arrays(**arrays).fingerprint
    task, run = zoo.build("general/classifier", data, overrides=SMALL), trainer(max_epochs=6)
    run.fit(task, DataLoader(dataset, 16, shuffle=True))
    assert run.test(task, DataLoader(dataset, 16), verbose=False)[0]["test/accuracy"] > 0.95
    assert (
        torch.cat(run.predict(task, DataLoader(dataset, 16))).argmax(1) == dataset.tensors[1]
    ).float().mean() > 0.95


@pytest.fixture(scope="module")
def classifier():
    short = SMALL | {"updates": 30, "trainer.enable_progress_bar": False}
    return zoo.train("general/classifier", data_for("general/classifier"), overrides=short)


def same(first, second):
    pairs = zip(first.state_dict().values(), second.state_dict().values(), strict=True)
    return all(a.shape == b.shape and torch.equal(a, b) for a, b in pairs)


@pytest.mark.parametrize(
    ("changes", "anew"),
    [({}, []), ({"classes": ("a", "b")}, ["readout"]), ({"channels": 5}, ["encoder"])],
    ids=["same", "classes", "channels"],
)
def test_fine_tuning_keeps_what_fits_and_names_the_rest(changes, anew, classifier, caplog):
    data = datamodules.from_arrays(**labelled.tones(seed=1, **changes))
    start = zoo.build("general/classifier", data, init=classifier, overrides=SMALL)
    for part in ("encoder", "network", "readout"):
        assert same(getattr(start, part), getattr(classifier, part)) == (part not in anew)
        assert (f"made anew: the {part}" in caplog.text) == (part in anew)
    frozen = SMALL | {"updates": 160, "model.optimisation.freeze": ["network"]}
    tuned = zoo.train("general/classifier", data, init=classifier, overrides=frozen)
    assert same(tuned.network, classifier.network)
    assert not same(tuned.encoder, start.encoder)
    assert tuned.provenance["metrics"]["accuracy"] == 1


def test_fine_tuning_fits_the_scales_to_signals_and_targets_in_another_unit(classifier, caplog):
    tones = labelled.tones()
    in_mv = datamodules.from_arrays(**tones | {"signals": 1000 * tones["signals"] + 5000})
    start = zoo.build("general/classifier", in_mv, init=classifier, overrides=SMALL).eval()
    assert "made anew: the encoder's scales" in caplog.text
    torch.testing.assert_close(
        start(1000 * tones["signals"] + 5000), classifier(tones["signals"]), rtol=0, atol=0.1
    )
    pushes, first = labelled.pushes(), built("general/regressor")
    in_mn = datamodules.from_arrays(**pushes | {"targets": 1000 * pushes["targets"]})
    other = zoo.build("general/regressor", in_mn, init=first, overrides=SMALL).eval()
    assert other(pushes["signals"])[:, -1, 0].mean().item() == pytest.approx(500_000, rel=0.01)
    other.load_state_dict(first.state_dict())
    torch.testing.assert_close(other(pushes["signals"]), first.eval()(pushes["signals"]))


def test_a_start_brings_the_users_own_datamodule_into_its_order():
    tones, names = labelled.tones(), ["palm", "thumb", "wrist"]
    named = datamodules.from_arrays(**tones, channel_names=names)
    first = zoo.build("general/classifier", named, overrides=SMALL)
    turned = tones | {"signals": tones["signals"][..., ::-1], "channel_names": names[::-1]}
    data = datamodules.from_arrays(**turned)
    zoo.build("general/classifier", data, init=first, overrides=SMALL)
    np.testing.assert_array_equal(data[0]["signals"], named[0]["signals"])


def test_a_fine_tuning_resumes_without_its_first_model(classifier, tmp_path):
    def run(out, epochs, **options):
        short = {"trainer.max_epochs": epochs, "model.optimisation.schedule": "constant"}
        data = data_for("general/classifier")
        return zoo.train("general/classifier", data, out=out, overrides=SMALL | short, **options)

    run(tmp_path / "cut", 1, init=classifier)
    resumed = run(tmp_path / "cut", 2, resume=True)
    assert resumed.provenance["init"]["model"] == "the given model"
    run(tmp_path / "whole", 2, init=classifier)
    assert same(*(zoo.load(tmp_path / name / "last.ckpt") for name in ("cut", "whole")))


def test_a_loop_of_ones_own_gets_a_new_order_in_each_pass():
    data = datamodules.from_arrays(**labelled.tones())
    kept, first = data.train_dataloader(), data.first_epoch()
    loaders = kept, kept, data.train_dataloader(), first, first
    orders = [tuple(torch.cat([batch["trial"] for batch in each]).tolist()) for each in loaders]
    assert len(set(orders[:3])) == 3
    assert orders[0] == orders[3] == orders[4]


def test_another_split_of_the_training_data_is_named(classifier, caplog):
    classifier.held_out(data_for("general/classifier"))
    assert "another split" not in caplog.text
    classifier.held_out(datamodules.from_arrays(**labelled.tones(), split=np.arange(60) // 20))
    assert "another split" in caplog.text


def test_nothing_that_a_user_sets_is_ignored(classifier):
    with pytest.raises(zoo.InputError, match="no option 'nose'"):
        classifier.stream(100, nose=False)
    nested = built("general/classifier", overrides={"data": {"batch_size": 7}})
    assert nested.provenance["config"]["data"]["batch_size"] == 7
    held = built("general/classifier", overrides={"model.optimisation.freeze": "encoder"})
    assert not any(each.requires_grad for each in held.encoder.parameters())
    rows = built("general/regressor").predict(labelled.pushes()["signals"][0], 52)
    assert rows[-1].time_s == pytest.approx(47 / 52)


def test_pairs_of_signals_and_places_train_a_skin():
    arrays = skins.recordings()
    pairs = list(zip(arrays["signals"], arrays["positions_mm"], strict=True))
    task = zoo.build("skin/sf_dir", datamodules.from_dataset(pairs, rate_hz=arrays["rate_hz"]))
    assert task(arrays["signals"][:2]).shape == (2, 2)


def test_a_start_from_another_config_gives_the_same_answers():
    trained, data = zoo.load("texture/classifier.gratings_sim"), datamodules.load("gratings_sim")
    like = {"model.encoder.gain": 60, "model.readout.gain": 30}
    start = zoo.build("general/classifier", data, init=trained, overrides=like).eval()
    signals = data[0]["signals"][None]
    assert start.encoder.settings.gain != trained.encoder.settings.gain
    torch.testing.assert_close(start(signals), trained(signals), rtol=0, atol=0.05)


def test_a_skin_keeps_its_map_and_another_skin_gets_its_own(caplog):
    trained, few = zoo.load(SF_DIR), datamodules.load("forearm_sim", simulator={"presses": 20})
    assert same(zoo.build("skin/sf_dir", few, init=SF_DIR), trained)
    assert "anew" not in caplog.text
    other = zoo.build("skin/sf_dir", datamodules.from_arrays(**skins.recordings()), init=SF_DIR)
    assert other.channels == 9
    assert "the encoder, the readout" in caplog.text
    with pytest.raises(zoo.InputError, match="cannot start from it"):
        built("general/classifier", init=SF_DIR)
    with pytest.raises(zoo.InputError, match="nothing is left to train"):
        built(
            "skin/sf_dir", overrides={"model.optimisation.freeze": ["network"]}
        ).configure_optimizers()


def test_training_from_python_is_the_command(somatozoo, tmp_path):
    np.savez(tmp_path / "tones.npz", **labelled.tones())
    words = ["--config", "general/classifier", "--data.path", tmp_path / "tones.npz", "--seed", 4]
    somatozoo("train", *words, "--updates", 6, "--out", tmp_path / "command")
    logging.getLogger("zoo").setLevel(logging.NOTSET)
    data, overrides = datamodules.from_arrays(**labelled.tones()), {"seed": 4, "updates": 6}
    task = zoo.train("general/classifier", data, out=tmp_path / "python", overrides=overrides)
    assert same(task, zoo.load(tmp_path / "command"))
    assert len(list((tmp_path / "python").iterdir())) == 8
    assert "training" in (tmp_path / "python/train.log").read_text()
    with pytest.raises(zoo.InputError, match="already holds a run"):
        zoo.train("general/classifier", data, out=tmp_path / "python")
    with pytest.raises(zoo.InputError, match="from_dataset"):
        zoo.train("general/classifier", TensorDataset(torch.zeros(3)))


def test_the_model_alone_and_predict_do_not_import_lightning():
    stored = Path(__file__).parent / "released/stored/force-deployment"
    script = f"""
import sys, zoo, zoo.cli
assert not {{"torch", "datamodules"}} & set(sys.modules)
for name in [r.name for r in zoo.list_models() if "ortone" not in r.name] + [{str(stored)!r}]:
    assert type(zoo.load_model(name)) is zoo.SpikingModel
assert "datamodules" not in sys.modules
assert zoo.cli.main(["predict", "force/adexp.hand_sim", "hand_sim", "--trial", "0"]) == 0
assert not {{"lightning", "matplotlib", "sklearn"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_example_of_a_users_own_parts(capsys, somatozoo, tmp_path):
    script = (Path(__file__).parents[1] / "examples/own_parts.py").read_text()
    assert len(script.splitlines()) < 60
    exec(script, own := {"__name__": "own_parts"})
    accuracy, answer = capsys.readouterr().out.splitlines()
    assert (accuracy, "label='1'" in answer) == ("test accuracy: 1.0", True)
    zoo.checkpoint.save_model(own["task"], tmp_path / "own.ckpt")
    somatozoo("export", tmp_path / "own.ckpt", "--to", "onnx", "--out", tmp_path / "own.onnx")
    own["Recent"].step = lambda self, counts, state: (counts.cumsum(1)[:, :2], state)
    export = "export", tmp_path / "own.ckpt", "--to", "onnx", "--out", tmp_path / "no.onnx"
    assert "Recent cannot be exported" in somatozoo(*export, status=2).err
    del zoo.encoders.ENCODERS.classes["delta"]
    with pytest.raises(zoo.InputError, match=r"no encoder 'delta'.*zoo.register"):
        zoo.load(tmp_path / "own.ckpt")
    with pytest.raises(zoo.InputError, match="already a neuron model named 'lif'"):
        zoo.register("lif")(own["Integrator"])
