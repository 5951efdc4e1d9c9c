"""Kills, full disks, and folders that are already in use."""

import errno
import functools
import os
import resource
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import zoo
from _somatozoo.folders import sole_writer
from datamodules.store import LazyTrials, write_store
from tests.children import command, side_by_side
from tests.tiny_runs import assert_same_run, options, train
from zoo.dynapse import saved_state, stages
from zoo.training.callbacks import EpochRecorder

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def die(signal_number=signal.SIGKILL):
    os.kill(os.getpid(), signal_number)


def while_writing(name, times=1):
    """Each of these arms a child process. Here it dies with half of the file on disk."""

    def arm():
        replace, count = Path.replace, iter(range(1, 1000))

        def cut_short(temporary, path):
            if path.name == name and next(count) == times:
                os.truncate(temporary, temporary.stat().st_size // 2)
                die()
            return replace(temporary, path)

        Path.replace = cut_short

    return arm


def in_epoch(epoch, signal_number=signal.SIGKILL):
    def after_a_batch(keeper, trainer, *_):
        if trainer.current_epoch == epoch:
            die(signal_number)

    return lambda: setattr(EpochRecorder, "on_train_batch_end", after_a_batch)


def at_chip_update(number, save_every_s):
    def arm():
        update, count = stages.update, iter(range(1, 1000))
        stages.update = lambda *given: (update(*given), next(count) == number and die())
        saved_state._SAVE_EVERY_S = save_every_s

    return arm


def armed(arm, *arguments):
    return side_by_side(lambda: (arm(), command(*arguments))[1])[0]


def contents(folder):
    return {
        str(file.relative_to(folder)): file.read_bytes()
        for file in folder.rglob("*")
        if file.is_file()
    }


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """finished(*command) is the folder that the unbroken command writes."""

    @functools.cache
    def folder(*arguments):
        out = tmp_path_factory.mktemp("unbroken")
        assert command(*arguments, "--out", out) == 0
        return out

    return folder


SKIN = train("skin/sf_dir", 3)


@pytest.mark.parametrize(
    ("config", "overrides"),
    [
        ("skin/sf_dir", {}),
        slow("skin/accurate", {"model.learning.rule": "bptt", "data.num_workers": 1}),
        slow("texture/classifier", {}),
        slow("general/classifier", {}),
        slow("force/accurate", {}),
        slow("force/adexp", {"model.synapses": {}}),
        slow("cuneate/calcium", {}),
    ],
)
def test_training_killed_again_and_again_ends_as_an_unbroken_run(
    config, overrides, finished, tmp_path
):
    training = train(config, 3, **overrides)
    expected = finished(*training)
    for moment in (
        while_writing("config.yaml"),
        in_epoch(0),
        while_writing("last.ckpt", times=2),
        in_epoch(2),
        while_writing("model.ckpt"),
        while_writing("history.csv"),
    ):
        ended = armed(moment, *training, "--out", tmp_path, "--resume")
        assert ended.status == -signal.SIGKILL, ended.output
        for checkpoint in tmp_path.glob("*.ckpt"):
            zoo.load(checkpoint)
    assert command(*training, "--out", tmp_path, "--resume") == 0
    assert_same_run(tmp_path, expected)


def test_a_run_that_is_asked_to_stop_does_not_report_success(finished, tmp_path):
    expected = finished(*SKIN)
    assert armed(in_epoch(1, signal.SIGTERM), *SKIN, "--out", tmp_path).status == 143
    assert command(*SKIN, "--out", tmp_path, "--resume") == 0
    assert_same_run(tmp_path, expected)


def test_ctrl_c_says_how_to_go_on(somatozoo, monkeypatch, tmp_path):
    def interrupt(recorder, trainer, *_):
        if trainer.current_epoch:
            raise KeyboardInterrupt

    monkeypatch.setattr(EpochRecorder, "on_train_batch_end", interrupt)
    handler = signal.getsignal(signal.SIGINT)
    assert f"{tmp_path} with --resume" in somatozoo(*SKIN, "--out", tmp_path, status=130).err
    assert (tmp_path / "last.ckpt").exists()
    assert signal.getsignal(signal.SIGINT) == handler


def deploy(model):
    few = {"deploy.retraining.updates": 2, "deploy.tuning.updates": 5}
    few |= {"deploy.retraining.batch_size": 3, "deploy.tuning.batch_size": 3}
    return "deploy", model, "--chip-seed", 3, *options(few)


@pytest.mark.slow
@pytest.mark.parametrize("config", ["force/adexp", "skin/sc_bio_efficient"])
def test_a_deployment_killed_again_and_again_ends_as_an_unbroken_one(config, finished, tmp_path):
    deploying = deploy(finished(*train(config, 3)))
    expected = finished(*deploying)
    for moment in (
        while_writing("model.ckpt"),
        while_writing("progress.npz"),
        at_chip_update(2, save_every_s=0),
        at_chip_update(2, save_every_s=1000),  # work since the last save is done again
        while_writing("metrics.json"),
    ):
        ended = armed(moment, *deploying, "--out", tmp_path, "--resume")
        assert ended.status == -signal.SIGKILL, ended.output
    assert command(*deploying, "--out", tmp_path, "--resume") == 0
    assert contents(tmp_path).keys() == contents(expected).keys()
    for name in ("netlist.json", "biases.txt", "metrics.json"):
        assert contents(tmp_path)[name] == contents(expected)[name]

    # Deployed anew into its own folder, it must not lose the only copy of its model.
    again = *deploy(tmp_path), "--out", tmp_path, "--overwrite"
    assert armed(while_writing("deployment.json"), *again).status == -signal.SIGKILL
    assert contents(tmp_path)["model.ckpt"] == contents(expected)["model.ckpt"]


def room_for(size):
    """As on a full disk, the system itself refuses a write part of the way through."""
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def test_a_full_disk_is_named_and_the_run_resumes(finished, tmp_path):
    expected = finished(*SKIN)
    armed(in_epoch(1), *SKIN, "--out", tmp_path)
    (tmp_path / "train.log").write_text(20_000 * "\n")  # so the log has no room either
    before = contents(tmp_path)
    ended = armed(room_for(20_000), *SKIN, "--out", tmp_path, "--resume")
    assert ended.status == 2
    assert "Traceback" not in ended.output
    assert f"{tmp_path / 'last.ckpt'}: File too large" in ended.output.splitlines()[-1]
    assert "make room" in ended.output
    assert contents(tmp_path) == before
    assert command(*SKIN, "--out", tmp_path, "--resume") == 0
    assert_same_run(tmp_path, expected)


@pytest.mark.parametrize("size", [100, 50_000])
def test_a_full_disk_leaves_the_old_store(size, tmp_path):
    path = tmp_path / "data.h5"
    write_store(path, "skin", {"signals": np.ones((2, 3))})
    before = contents(tmp_path)

    def job():
        room_for(size)()
        noise = np.random.default_rng(0).random((99, 99, 9))  # which no compression makes fit
        with pytest.raises(OSError, match="make room") as refusal:
            write_store(path, "skin", {"signals": LazyTrials(noise.shape, noise.__getitem__)})
        assert (refusal.value.errno, refusal.value.filename) == (errno.EFBIG, str(path))

    assert side_by_side(job)[0].status == 0
    assert contents(tmp_path) == before


@pytest.mark.parametrize("flag", [[], ["--resume"], ["--overwrite"]], ids=str)
@pytest.mark.parametrize("held", ["deployment.json", "report.html"])
def test_training_leaves_a_deployment_or_study_alone(held, flag, refused, tmp_path):
    (tmp_path / held).write_text("theirs")
    assert "choose another" in refused(*SKIN, "--out", tmp_path, *flag)
    assert contents(tmp_path) == {held: b"theirs"}


def test_a_run_is_left_alone_unless_asked(finished, refused, monkeypatch, tmp_path):
    out = Path(shutil.copytree(finished(*SKIN), tmp_path / "run"))
    before = contents(out)
    assert "--overwrite" in refused(*SKIN, "--out", out)
    assert "a run folder" in refused(*deploy(out), "--out", out, "--overwrite")
    with sole_writer(out):
        assert "still writing" in refused(*SKIN, "--out", out, "--overwrite")
    monkeypatch.setenv("RANK", "1")  # left over from something else
    assert "--overwrite" in refused(*SKIN, "--out", out)
    assert contents(out) == before


def test_resume_does_not_replace_a_config_of_the_users_own(refused, tmp_path):
    text = zoo.registry.bundled_configs()["skin/sf_dir"].read_bytes()
    (tmp_path / "config.yaml").write_bytes(text)
    assert "not the config of this run" in refused(*SKIN, "--out", tmp_path, "--resume")
    assert contents(tmp_path) == {"config.yaml": text}
