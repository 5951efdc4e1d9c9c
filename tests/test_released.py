"""Programs written against the first release, and the files that it stored, still work."""

import json
import shutil

import pytest

import zoo
from tests.released import program
from tests.released.make import RUNS, TUNING, training, weights
from tests.released.program import STORED
from tests.tiny_runs import TINY, options

EXPECTED = json.loads((STORED.parent / "expected.json").read_text())
CONFIGS = sorted(STORED.glob("configs/*/*.yaml"))


def assert_holds(found, expected, place=""):
    """A dict may have gained keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{place}/{key}"
            assert_holds(found[key], value, f"{place}/{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), place
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_holds(*pair, f"{place}/{index}")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-5, abs=1e-6), place
    else:
        assert found == expected, place


@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_every_documented_call_gives_what_it_gave(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_holds(part(), EXPECTED[part.__name__])


@pytest.mark.parametrize("family", RUNS)
def test_a_run_that_was_stopped_halfway_ends_as_it_would_have(family, somatozoo, tmp_path):
    out = shutil.copytree(STORED / f"{family}-run", tmp_path / "run")
    stored_config = "train", "--config", STORED / f"{family}-run" / "config.yaml"
    command = training(family) if family in ("skin", "texture") else stored_config
    assert "resuming" in somatozoo(*command, "--out", out, "--resume").err
    assert_holds(weights(out), EXPECTED["unbroken runs"][family])
    assert len((out / "history.csv").read_text().splitlines()) == 1 + 4


def test_a_run_that_was_stopped_in_its_first_epoch_starts_again(somatozoo, tmp_path):
    shutil.copy(STORED / "texture-run" / "config.yaml", tmp_path)
    somatozoo(*training("texture"), "--out", tmp_path, "--resume")
    assert_holds(weights(tmp_path), EXPECTED["unbroken runs"]["texture"])


def test_an_unfinished_deployment_ends_as_it_would_have(somatozoo, tmp_path):
    out = shutil.copytree(STORED / "unfinished-deployment", tmp_path / "chip")
    said = somatozoo("deploy", STORED / "force.ckpt", *TUNING.split(), "--out", out, "--resume").err
    assert "resuming after 2 updates" in said
    for name in ("netlist.json", "metrics.json"):
        folders = out, STORED / "force-deployment"
        assert_holds(*(json.loads((folder / name).read_text()) for folder in folders))


@pytest.mark.parametrize("family", ["skin", "force"])
def test_a_deployment_spares_the_next_chip_its_retraining(family, somatozoo, tmp_path):
    said = somatozoo("deploy", STORED / f"{family}-deployment", "--out", tmp_path).err
    assert "are taken from" in said


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_config_still_trains(config, somatozoo, tmp_path, monkeypatch):
    monkeypatch.setattr("zoo.training.run_folder.write_run_report", lambda *_: None)
    short = TINY[config.parent.name] | {"trainer.max_epochs": 1, "trainer.limit_train_batches": 1}
    somatozoo("train", "--config", config, *options(short), "--out", tmp_path)
    assert zoo.load(tmp_path).family == config.parent.name
