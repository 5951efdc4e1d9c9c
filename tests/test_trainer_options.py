"""Every option of Lightning's Trainer works, or is refused in one line."""

import csv
import inspect
import json
import logging
import multiprocessing
from datetime import timedelta
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment

import zoo
from tests import skins
from tests.tiny_runs import TINY, assert_same_run, options
from zoo.config import load_config
from zoo.tasks import Task
from zoo.training import fit, prepare, run_folder
from zoo.training.distributed import SlurmTasks
from zoo.wiring import open_data

pytestmark = pytest.mark.filterwarnings("ignore")  # Lightning's advice on these very options

CALLBACKS = "lightning.pytorch.callbacks"
STOP = {"monitor": "val/median_error_mm", "patience": 1, "min_delta": 1000}


def entry(name, **init_args):
    return {"class_path": name if "." in name else f"{CALLBACKS}.{name}", "init_args": init_args}


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """Overrides for skin/sf_dir that make 5 small batches an epoch."""
    path = tmp_path_factory.mktemp("data") / "own.npz"
    np.savez(path, **skins.snapshots(18), split=np.repeat([0, 1, 2], [10, 4, 4]))
    model = {"model.map.neurons": 16, "model.snapshot_ms": 200, "model.learning.press_ms": 100}
    return model | {"data.path": str(path), "data.batch_size": 2, "updates": 10}


@pytest.fixture
def train(tiny):
    def command(out, *more, **trainer):
        given = {key: value for key, value in tiny.items() if key != "data.path"}
        given |= {f"trainer.{key}": value for key, value in trainer.items()}
        where = "--data.path", tiny["data.path"], "--out", out
        return "train", "--config", "skin/sf_dir", *where, *options(given), *more

    return command


@pytest.fixture(autouse=True)
def contained(tmp_path, monkeypatch):
    """Lightning writes to the working folder, and sets flags of the whole process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)
    monkeypatch.setattr(run_folder, "write_run_report", lambda path, *_: path.touch())  # it is slow
    yield
    torch.use_deterministic_algorithms(False)


class Seen(lightning.Callback):
    """What a run did, as a user's callback sees it."""

    def __init__(self):
        self.trials, self.validated, self.gradients, self.loaders = [], [], [], []
        self.sanity = 0

    def on_train_batch_start(self, trainer, model, batch, index):
        self.trials.append(batch["trial"].tolist())
        self.loaders += [trainer.train_dataloader] * (trainer.train_dataloader not in self.loaders)
        self.anomaly = torch.is_anomaly_enabled()

    def on_train_batch_end(self, trainer, model, *_):
        self.gradients += [
            each.grad.clone() for each in model.parameters() if each.grad is not None
        ]
        self.trainer, self.model, self.updates = trainer, model, trainer.global_step

    def on_validation_batch_start(self, trainer, *_):
        self.sanity += trainer.sanity_checking
        self.validated += [trainer.global_step] * (not trainer.sanity_checking)


def updates(number):
    return lambda seen, _: seen.updates == number


def validated(*steps):
    return lambda seen, _: seen.validated == list(steps)


def largest_gradient(limit):
    return lambda seen, _: 0 < max(each.abs().max() for each in seen.gradients) <= 1.01 * limit


def wrote(pattern):
    return lambda *_: any(Path().rglob(pattern))


def says(text):
    return lambda _, said: text in said


EARLY = [entry("EarlyStopping", **STOP)]
# Each option, with others that it needs, and what shows that it took effect.
WORKING = [
    ({"accelerator": "auto", "devices": "auto", "num_nodes": 1}, updates(10)),
    ({"strategy": "ddp"}, lambda seen, _: "DDP" in type(seen.trainer.strategy).__name__),
    ({"precision": "64-true"}, lambda seen, _: seen.gradients[0].dtype == torch.float64),
    ({"precision": "bf16-mixed", "gradient_clip_val": 1e-9}, largest_gradient(1e-9)),
    ({"gradient_clip_val": 1e-9, "gradient_clip_algorithm": "value"}, largest_gradient(1e-9)),
    (
        {"logger": True, "log_every_n_steps": 1, "default_root_dir": "logs"},
        wrote("logs/*/*/m*.csv"),
    ),
    ({"logger": entry("lightning.pytorch.loggers.CSVLogger", save_dir="x")}, wrote("x/*/*/m*.csv")),
    (
        {"logger": True, "enable_autolog_hparams": False},
        lambda *_: not any("seed" in f.read_text() for f in Path().rglob("hparams.*")),
    ),
    ({"callbacks": EARLY, "max_epochs": 9}, updates(10)),
    ({"callbacks": [entry("ModelCheckpoint", dirpath="kept")]}, wrote("kept/*.ckpt")),
    ({"callbacks": [entry("TQDMProgressBar")]}, says("Epoch 1")),
    ({"callbacks": [entry("LearningRateMonitor")], "logger": True}, updates(10)),
    ({"callbacks": [entry("StochasticWeightAveraging", swa_lrs=0.1)]}, updates(10)),
    ({"fast_dev_run": 2}, updates(2)),
    ({"max_epochs": 1}, updates(5)),
    ({"max_epochs": 0}, says("untrained")),
    ({"min_epochs": 3}, updates(15)),
    ({"max_steps": 7}, validated(5, 5, 7, 7)),
    ({"min_steps": 12, "callbacks": EARLY}, updates(12)),
    ({"max_time": "00:00:00:00", "min_epochs": 1}, updates(5)),
    ({"limit_train_batches": 0.4}, updates(4)),
    ({"limit_val_batches": 1, "limit_predict_batches": 1}, validated(5, 10)),
    ({"overfit_batches": 1}, lambda seen, _: seen.trials == [[0, 1]] * 2),
    ({"val_check_interval": 4}, validated(4, 4, 9, 9)),
    ({"check_val_every_n_epoch": 2}, validated(10, 10)),
    ({"num_sanity_val_steps": 1}, lambda seen, _: seen.sanity == 1),
    ({"enable_checkpointing": False}, lambda *given: not wrote("last.ckpt")(*given)),
    ({"enable_progress_bar": False}, lambda _, said: "epoch 1/2" not in said),
    ({"enable_model_summary": True}, says("Trainable params")),
    ({"accumulate_grad_batches": 5, "updates": 2}, lambda seen, _: len(seen.trials) == 10),
    ({"deterministic": True}, lambda *_: torch.are_deterministic_algorithms_enabled()),
    ({"benchmark": True}, lambda *_: torch.backends.cudnn.benchmark),
    # These concern `test`, several processes and batch normalisation, and must do no harm.
    (
        {"inference_mode": False, "use_distributed_sampler": False, "sync_batchnorm": True},
        updates(10),
    ),
    ({"profiler": "simple"}, says("Profiler Report")),
    ({"detect_anomaly": True}, lambda seen, _: seen.anomaly),
    ({"plugins": [entry("lightning.pytorch.plugins.TorchCheckpointIO")]}, wrote("last.ckpt")),
    ({"reload_dataloaders_every_n_epochs": 1}, lambda seen, _: len(seen.loaders) == 2),
]
REFUSED = [
    ({"accelerator": "tpu"}, "torch_xla"),
    ({"strategy": "deepspeed"}, "DeepSpeed"),
    ({"devices": 0}, "devices"),
    ({"precision": "bf16-true"}, "too coarse"),
    ({"precision": "16-true"}, "too coarse"),
    ({"precision": "transformer-engine"}, "transformer_engine"),
    ({"callbacks": [entry("EarlyStopping", monitor="val_loss")]}, "`val/median_error_mm`"),
    ({"callbacks": [entry("ModelCheckpoint", monitor="val_loss")]}, "val/median_error_mm"),
    ({"callbacks": [entry("LearningRateMonitor")]}, "no logger"),
    ({"callbacks": [entry("LearningRateFinder")]}, "from the config alone"),
    ({"callbacks": [entry("nowhere.Callback")]}, "callbacks"),
    ({"val_check_interval": 6}, "val_check_interval"),
    ({"limit_val_batches": 0.01}, "limit_val_batches"),
    ({"check_val_every_n_epoch": 0}, "more than 0"),
    ({"limit_test_batches": 1}, "all of its test trials"),
    ({"barebones": True}, "best epoch"),
    ({"model_registry": "mine"}, "its folder"),
]


def named(cases):
    return [pytest.param(*case, id=",".join(case[0])) for case in cases]


def test_no_option_is_left_out():
    tried = {key for given, _ in WORKING + REFUSED for key in given}
    assert tried >= set(inspect.signature(lightning.Trainer).parameters)


@pytest.mark.parametrize(("given", "took_effect"), named(WORKING))
def test_an_option_works(given, took_effect, tiny, capsys, caplog, monkeypatch):
    logger = logging.getLogger("lightning.pytorch")
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    seen = Seen()
    given = given | {"callbacks": [*given.get("callbacks", []), seen]}
    overrides = {key if key in tiny else f"trainer.{key}": value for key, value in given.items()}
    zoo.train("skin/sf_dir", out="run", overrides=tiny | overrides)
    assert took_effect(seen, "".join(capsys.readouterr()) + caplog.text)
    assert zoo.load("run").provenance["metrics"]["trials"] == 4


@pytest.mark.parametrize(("given", "cause"), named(REFUSED))
def test_an_option_is_refused_and_leaves_the_folder_free(given, cause, train, refused, tmp_path):
    assert cause in refused(*train(tmp_path / "run", **given))
    run_folder.RunFolder(tmp_path / "run").check_free()


def history(folder):
    return list(csv.DictReader((folder / "history.csv").read_text().splitlines()))


def test_config_yaml_repeats_a_run_with_callbacks(train, somatozoo, tmp_path):
    somatozoo(*train(tmp_path / "a", callbacks=EARLY, max_epochs=9))
    somatozoo("train", "--config", tmp_path / "a" / "config.yaml", "--out", tmp_path / "b")
    assert len(history(tmp_path / "b")) == 2
    assert_same_run(tmp_path / "b", tmp_path / "a")


def test_objects_from_python_are_used_themselves(tiny, refused, tmp_path):
    stop, logger = EarlyStopping(**STOP), CSVLogger(tmp_path)
    given = {"callbacks": stop, "logger": logger, "max_time": timedelta(hours=1), "max_epochs": 9}
    zoo.train("skin/sf_dir", out=tmp_path / "a", overrides=tiny | {"trainer": given})
    assert stop.stopped_epoch == 1
    assert "val/median_error_mm" in (tmp_path / logger.log_dir / "metrics.csv").read_text()
    again = "train", "--config", tmp_path / "a" / "config.yaml", "--out", tmp_path / "b"
    assert "EarlyStopping from Python" in refused(*again)


def test_the_kept_weights_are_the_ones_that_were_validated(tiny):
    averaged = [entry("EMAWeightAveraging", decay=0.5)]
    trainer = {"val_check_interval": 3, "callbacks": averaged}
    config = load_config("skin/sf_dir", tiny | {"trainer": trainer})
    data = open_data(config.family, config.data)
    model = fit(run := prepare(config, data), data)
    score = model.evaluate(data.val_dataloader())[model.monitor]
    assert score == pytest.approx(run.recorder.best_epoch[run.recorder.monitor])


@pytest.mark.parametrize(
    ("schedule", "stops", "more"),
    [
        ("adaptive", (7, 10, 12), {}),
        ("constant", (2, 4), {"accumulate_grad_batches": 2}),
        ("cosine", (7,), {}),
    ],
)
def test_a_run_stopped_by_max_steps_resumes_to_the_unbroken_one(
    schedule, stops, more, train, somatozoo, tmp_path
):
    flags = "--model.optimisation.schedule", schedule, "--resume"
    somatozoo(*train(tmp_path / "whole", *flags, max_epochs=4, **more))
    for stop in stops:
        somatozoo(*train(tmp_path / "cut", *flags, max_steps=stop, **more))
        assert torch.load(tmp_path / "cut" / "last.ckpt")["global_step"] == stop
    said = somatozoo(*train(tmp_path / "cut", *flags, max_epochs=4, **more)).err
    assert ("begins again" in said) == ("epoch 1/" in said) == (schedule == "cosine")
    assert_same_run(tmp_path / "cut", tmp_path / "whole")


class StopAt(lightning.Callback):
    def __init__(self, batches):
        self.left = batches

    def on_train_batch_end(self, trainer, *_):
        self.left -= 1
        trainer.should_stop |= self.left == 0


@pytest.mark.parametrize("config", ["texture/classifier", "force/adexp", "cuneate/calcium"])
def test_every_task_goes_on_from_the_batch_at_which_it_was_stopped(config, tmp_path):
    def run(out, batches):
        given = {"trainer.max_epochs": 2, "trainer.limit_train_batches": 2, "data.batch_size": 1}
        given |= {"trainer.limit_val_batches": 1, "trainer.callbacks": StopAt(batches)}
        zoo.train(config, out=out, overrides=TINY[config.split("/")[0]] | given, resume=True)

    run(tmp_path / "whole", 9)
    run(tmp_path / "cut", 3)
    run(tmp_path / "cut", 9)
    assert_same_run(tmp_path / "cut", tmp_path / "whole")


def test_a_used_up_max_time_is_named(train, somatozoo, refused, tmp_path):
    brief = {"max_time": {"microseconds": 1}, "min_steps": 2}
    somatozoo(*train(tmp_path, **brief))
    assert "max_time is used up" in refused(*train(tmp_path, "--resume", **brief))
    somatozoo(*train(tmp_path, "--resume", max_time="00:01:00:00"))
    assert torch.load(tmp_path / "last.ckpt")["global_step"] == 10


SLURM = {"NTASKS": 4, "JOB_ID": 7, "JOB_NAME": "job", "PROCID": 2, "LOCALID": 2, "NODEID": 0}


@pytest.fixture
def slurm(monkeypatch):
    for name, value in SLURM.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))


def test_one_process_trains_inside_a_job_of_several_tasks(slurm, train, somatozoo, tmp_path):
    assert "training" in somatozoo(*train(tmp_path)).err
    assert json.loads((tmp_path / "metrics.json").read_text())["trials"] == 4


@pytest.mark.parametrize(
    ("devices", "in_script", "expected"),
    [(4, False, SlurmTasks), (4, True, LightningEnvironment), (2, False, LightningEnvironment)],
)
def test_a_jobs_tasks_are_used_when_asked_for(
    devices, in_script, expected, slurm, tiny, monkeypatch
):
    monkeypatch.setenv("ENVIRONMENT", "BATCH")
    if not in_script:
        monkeypatch.setenv("SLURM_STEP_ID", "0")
    config = load_config("skin/sf_dir", tiny | {"trainer.devices": devices})
    trainer = prepare(config, open_data(config.family, config.data)).trainer
    assert type(trainer.strategy.cluster_environment) is expected
    assert (trainer.world_size, trainer.global_rank) == (devices, 2 * (expected is SlurmTasks))


def test_a_finished_training_is_not_lost_to_its_scoring(tiny, train, refused, monkeypatch, caplog):
    def fail(*_):
        raise zoo.InputError("trial 17 is broken")

    expected = zoo.train("skin/sf_dir", overrides=tiny).state_dict()
    monkeypatch.setattr(Task, "test_on", fail)
    message = refused(*train("run"))
    assert "model.ckpt" in message and "trial 17" in message
    torch.testing.assert_close(zoo.load("run").state_dict(), expected)
    torch.testing.assert_close(zoo.train("skin/sf_dir", overrides=tiny).state_dict(), expected)
    assert "scoring it failed" in caplog.text


@pytest.mark.slow
def test_spawned_workers_train_under_a_progress_bar(tiny, monkeypatch):
    """As on macOS and Windows, in a terminal. Only training has a worker, as each takes seconds."""
    overrides = tiny | {"trainer.max_epochs": 1, "trainer.limit_val_batches": 0}
    expected = zoo.train("skin/sf_dir", overrides=overrides).state_dict()
    config = load_config("skin/sf_dir", overrides)
    monkeypatch.setenv("FORCE_COLOR", "1")
    run = prepare(config, data := open_data(config.family, config.data))
    data.settings = data.settings.model_copy(update={"num_workers": 1})
    method = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method("spawn", force=True)
    try:
        torch.testing.assert_close(fit(run, data).state_dict(), expected)
    finally:
        multiprocessing.set_start_method(method, force=True)
