"""Training in several processes. They meet through a file, and talk over loopback."""

import csv
import functools
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import zoo
from datamodules import SkinDataModule
from tests import skins
from tests.children import PATIENCE_S, command, side_by_side
from tests.tiny_runs import TINY, train
from zoo.cli.wiring import open_data
from zoo.config import load_config
from zoo.models import ZooModel
from zoo.training import RunFolder, fit, prepare

LOOPBACK = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))


@pytest.fixture
def processes(tmp_path_factory):
    """processes(n, job) calls job(rank) in each, as a launcher such as torchrun would."""

    def run(number, job, rank_variable="LOCAL_RANK", status=0):
        meeting = tmp_path_factory.mktemp("meeting") / "file"
        shared = {"SOMATOZOO_MEETING_FILE": str(meeting), "GLOO_SOCKET_IFNAME": LOOPBACK}

        def as_rank(rank):
            os.environ.update(shared | {rank_variable: str(rank)})
            return job(rank)

        ended = side_by_side(*(functools.partial(as_rank, rank) for rank in range(number)))
        assert [each.status for each in ended] == [status] * number, ended
        return [each.output for each in ended]

    return run


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Each has 13 training trials: a batch of 6 leaves one for the last step, and so a process
    without any. Five validation trials do not divide evenly either."""
    folder = tmp_path_factory.mktemp("data")
    split = np.repeat([0, 1, 2], [13, 5, 2])
    presses = skins.recordings(20) | {"split": split}
    for trial in range(20):  # presses of unequal lengths
        presses["force_n"][trial, 40 - trial :] = presses["signals"][trial, 40 - trial :] = 0
    with h5py.File(folder / "presses.h5", "w") as file:
        file.update(presses)
    np.savez(folder / "snapshots.npz", **skins.snapshots(20), split=split)
    labels, time = np.arange(20) % 2, np.arange(160)[:, None]
    tones = np.sin((0.3 + labels[:, None, None]) * time + np.arange(60).reshape(20, 1, 3))
    lengths = 160 - 3 * np.arange(20)
    np.savez(
        folder / "tones.npz",
        signals=tones,
        rate_hz=100,
        labels=labels,
        lengths=lengths,
        split=split,
    )
    return folder


def recorded_run(config, overrides, number):
    """Each update's gradients, the history and the final weights, for a total batch of 6."""
    trainer = {"max_epochs": 2, "devices": number, "enable_progress_bar": False}
    config = load_config(config, overrides | {"trainer": trainer, "data.batch_size": 6 // number})
    data = open_data(config.family, config.data)
    run, gradients = prepare(config, data), []

    def record(optimiser):
        ZooModel.on_before_optimizer_step(run.model, optimiser)
        learning = [(n, p) for n, p in run.model.named_parameters() if p.requires_grad]
        gradients.append({n: 0 * p.detach() if p.grad is None else 1 * p.grad for n, p in learning})
        # One rounding error may move a spike, and runs then part. So they are held together:
        # all take the same small step, which is not down the gradient.
        for _, parameter in learning:
            parameter.grad = None
            parameter.data += 0.05 * torch.arange(parameter.numel()).sin().reshape_as(parameter)

    run.model.on_before_optimizer_step = record
    weights = fit(run, data).state_dict()
    return {"gradients": gradients, "history": run.keeper.history, "weights": weights}


SKIN = {"model.map.neurons": 64, "model.learning.press_ms": 300, "model.snapshot_ms": 300}
SKIN |= {"model.optimisation.activity_decay_gain": 5}  # it depends on all processes' spikes
MIXED = SKIN | {"model.learning.superposed_fraction": 0.5}
BPTT = {"model.learning.rule": "bptt"}
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("config", "file", "overrides", "number"),
    [
        ("skin/sf_dir", "presses.h5", MIXED, 2),
        slow("skin/sf_dir", "presses.h5", MIXED | BPTT, 2),
        slow("skin/feedback", "snapshots.npz", MIXED, 3),
        slow("skin/accurate", "presses.h5", SKIN, 3),
        slow("skin/combined", "snapshots.npz", SKIN | BPTT, 2),
        slow("texture/classifier", "tones.npz", {}, 2),
        slow("force/adexp", None, TINY["force"], 2),
    ],
    ids=lambda value: value.get("model.learning.rule", "") if isinstance(value, dict) else None,
)
def test_processes_have_the_gradients_and_metrics_of_one_at_the_same_total_batch(
    config, file, overrides, number, files, processes, tmp_path
):
    """Peer fault 10: several devices fail, or learn something else."""
    overrides = overrides | ({"data.path": str(files / file)} if file else {})
    alone = recorded_run(config, overrides, 1)
    processes(
        number, lambda r: torch.save(recorded_run(config, overrides, number), tmp_path / f"{r}")
    )
    first, *others = (torch.load(tmp_path / f"{rank}") for rank in range(number))
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=0)
    for ours, expected in zip(first["gradients"], alone["gradients"], strict=True):
        for name, gradient in expected.items():
            scale = float(gradient.abs().max())
            torch.testing.assert_close(ours[name], gradient, rtol=0, atol=1e-4 * scale)
    torch.testing.assert_close(first["weights"], alone["weights"])
    assert all(any(g.any() for g in step.values()) for step in alone["gradients"])
    assert any(name.startswith("val/") for name in alone["history"][0])
    assert first["history"] == [pytest.approx(epoch, rel=1e-5) for epoch in alone["history"]]


def on_presses(files, batch_size, *more):
    tiny = ["--model.map.neurons", 64, "--data.batch_size", batch_size, "--updates", 6]
    return "train", "--config", "skin/sf_dir", "--data.path", files / "presses.h5", *tiny, *more


@pytest.mark.slow
def test_each_process_reads_its_own_trials_with_its_own_threads(files, processes, tmp_path):
    def job(rank):
        read, get = {"train": [], "validate": [], "threads": set()}, SkinDataModule.__getitem__

        def noting(data, trial):
            if data.trainer and data.trainer.state.stage:
                read[data.trainer.state.stage.value].append(trial)
                read["threads"].add(torch.get_num_threads())
            return get(data, trial)

        SkinDataModule.__getitem__ = noting
        os.environ.pop("OMP_NUM_THREADS", None)
        os.sched_getaffinity = lambda _: range(4)
        torch.set_num_threads(4)
        config = load_config("skin/sf_dir", SKIN | {"trainer": {"devices": 2, "max_epochs": 1}})
        data = SkinDataModule(files / "presses.h5", batch_size=3)
        fit(prepare(config, data), data)
        assert (read.pop("threads"), torch.get_num_threads()) == ({2}, 4)
        assert len(data.train_dataloader().sampler) == 13  # whole again, for the report
        (tmp_path / f"{rank}").write_text(json.dumps(read))

    processes(2, job)
    first, second = (json.loads((tmp_path / f"{rank}").read_text()) for rank in range(2))
    for part, trials, each in (("train", range(13), 7), ("validate", range(13, 18), 3)):
        assert len(first[part]) == len(second[part]) == each
        assert {*first[part], *second[part]} == set(trials)


@pytest.mark.slow
def test_of_two_machines_the_first_writes_and_both_must_agree(files, processes, refused, tmp_path):
    def machines(*more, status=0, seed=lambda rank: 0):
        def job(rank):
            own = "--out", tmp_path / f"{rank}", "--seed", seed(rank)
            return command(*on_presses(files, 3, "--trainer.num_nodes", 2, *own, *more))

        return processes(2, job, "NODE_RANK", status)

    assert "the same config" in machines(seed=lambda rank: rank, status=2)[0]
    first, second = machines("--resume")
    assert "test results" in first
    assert not second
    assert not (tmp_path / "1").exists()
    folder = RunFolder(tmp_path / "0")
    assert json.loads(folder.metrics.read_text())["trials"] == 2
    assert torch.load(folder.last)["global_step"] == 6
    assert "the same last.ckpt" in machines("--resume", "--updates", 9, status=2)[0]

    longer = "--out", folder.path, "--resume", "--updates", 9
    assert "batch_size × processes = 6, not 3" in refused(*on_presses(files, 3, *longer))
    assert command(*on_presses(files, 6, *longer)) == 0
    assert len(list(csv.DictReader(folder.history.read_text().splitlines()))) == 3


@pytest.mark.slow
def test_the_command_starts_its_own_processes(tmp_path):
    script = Path(zoo.__file__).parents[1] / "train.py"
    ddp = ["--trainer.strategy", "ddp", "--trainer.devices", "2", "--trainer.accelerator", "cpu"]
    arguments = [sys.executable, script, *train("skin/sf_dir", 2)[1:], *ddp, "--out", tmp_path]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("test results") == done.stderr.count("2 processes") == 1
    assert done.stderr.count("epoch 2/2") == 1
    assert len(list(tmp_path.iterdir())) == 7
    assert zoo.load(tmp_path).provenance["processes"] == 2


def test_a_strategy_that_would_lose_the_results_is_refused(refused, tmp_path):
    spawn = "--trainer.strategy", "ddp_spawn", "--trainer.devices", 2
    assert "the strategy ddp" in refused(*train("skin/sf_dir", 1), *spawn, "--out", tmp_path / "x")
    assert not (tmp_path / "x").exists()
