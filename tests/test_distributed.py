"""Training in several processes. They meet through a file, and talk over loopback."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import datamodules
import zoo
from datamodules import SkinDataModule
from tests.children import PATIENCE_S, command, processes
from tests.tiny_runs import train, uneven_files
from zoo.config import load_config
from zoo.learning import soap
from zoo.training import RunFolder, fit, prepare

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return uneven_files(tmp_path_factory.mktemp("data"))


def on_presses(files, batch_size, *more):
    tiny = ["--model.map.neurons", 64, "--data.batch_size", batch_size, "--updates", 6]
    return "train", "--config", "skin/sf_dir", "--data.path", files / "presses.h5", *tiny, *more


def test_each_process_reads_its_own_trials_with_its_own_threads(files, tmp_path):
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
        config = load_config("skin/sf_dir", {"trainer": {"devices": 2, "max_epochs": 1}})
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


def test_of_two_machines_the_first_writes_and_both_must_agree(files, refused, tmp_path):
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


def test_the_command_starts_its_own_processes(tmp_path):
    script = Path(zoo.__file__).parents[1] / "train.py"
    ddp = ["--trainer.strategy", "ddp", "--trainer.devices", "2", "--trainer.accelerator", "cpu"]
    arguments = [sys.executable, script, *train("skin/sf_dir", 2)[1:], *ddp, "--out", tmp_path]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("test results") == done.stderr.count("2 processes") == 1
    assert done.stderr.count("epoch 2/2") == 1
    assert len(list(tmp_path.iterdir())) == 8
    assert zoo.load(tmp_path).provenance["processes"] == 2


def test_a_strategy_that_would_lose_the_results_is_refused(refused, tmp_path):
    spawn = "--trainer.strategy", "ddp_spawn", "--trainer.devices", 2
    assert "the strategy ddp" in refused(*train("skin/sf_dir", 1), *spawn, "--out", tmp_path / "x")
    assert not (tmp_path / "x").exists()


def test_processes_that_round_differently_keep_the_same_weights_under_soap(files, tmp_path):
    def job(rank):
        direction = soap._direction
        soap._direction = lambda *given: direction(*given) * (1 + 0.01 * rank)
        keys = {"trainer": {"devices": 2, "max_epochs": 2}}
        data = datamodules.load(files / "tones.npz", batch_size=3)
        model = fit(run := prepare(load_config("general/classifier", keys), data), data)
        assert run.trainer.global_step == 6 and model.readout.weights.any()
        torch.save(model.state_dict(), tmp_path / f"{rank}")

    processes(2, job)
    weights = (torch.load(tmp_path / f"{rank}") for rank in range(2))
    torch.testing.assert_close(*weights, rtol=0, atol=0)
