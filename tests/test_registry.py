"""Every model of the zoo against its record, and the checkpoint format."""

import hashlib
import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import zoo
from zoo.cli.arguments import parse_arguments
from zoo.cli.ship import card
from zoo.config import load_config
from zoo.registry import CHECKPOINTS
from zoo.training import run_folder
from zoo.wiring import data_class

RECORDS = pytest.mark.parametrize("record", zoo.list_models(), ids=lambda record: record.name)
TRAINED = pytest.mark.parametrize(
    "record", [each for each in zoo.list_models() if each.sha256], ids=lambda record: record.name
)
SHIPPED = CHECKPOINTS / "skin" / "sf_dir.forearm_sim.ckpt"


@RECORDS
def test_the_card_and_the_checkpoint_match_the_record(record):
    assert (CHECKPOINTS / f"{record.name}.md").read_text(encoding="utf-8") == card(record)
    path = CHECKPOINTS / f"{record.name}.ckpt"
    assert path.exists() == bool(record.sha256)
    if path.exists():
        assert hashlib.sha256(path.read_bytes()).hexdigest() == record.sha256


@pytest.mark.parametrize(
    "record",
    [
        pytest.param(each, marks=() if each.name.startswith("force/") else pytest.mark.slow)
        for each in zoo.list_models()
    ],
    ids=lambda record: record.name,
)
def test_evaluate_repeats_the_cards_metrics(record, somatozoo, real_data):
    if not record.simulated:
        real_data(record.data)
    measured = json.loads(somatozoo("evaluate", record.name, "--json").out)
    # Another processor may round the encoder's logarithm differently, and so move a few spikes.
    assert {name: measured[name] for name in record.metrics} == pytest.approx(
        record.metrics, rel=0.03, abs=0.003
    )


@TRAINED
def test_the_cards_command_asks_for_the_checkpoints_config(record):
    assert f"`{record.recipe}`" in card(record)
    arguments = parse_arguments(shlex.split(record.recipe)[1:])
    asked, model = load_config(arguments.config, arguments.overrides), zoo.load(record.name)
    used, data_settings = model.provenance["config"], data_class(asked.family).settings_type
    assert (asked.seed, asked.updates) == (used["seed"], used["updates"])
    assert asked.trainer | {"max_epochs": None} == used["trainer"] | {"max_epochs": None}
    assert data_settings.parse(asked.data) == data_settings.parse(used["data"])
    wanted, stored = (
        model.settings_type.parse(asked.model).model_dump(),
        model.settings.model_dump(),
    )
    for section, key in ("encoder", "counts"), ("learning", "flips"), ("learning", "event_dropout"):
        if wanted.get(section, {}).get(key) == "auto":  # the data decided, as the next test shows
            wanted[section].pop(key), stored[section].pop(key, None)
    assert wanted == stored


@pytest.mark.slow
@TRAINED
def test_the_cards_command_runs(record, somatozoo, real_data, monkeypatch, tmp_path):
    """For one update and, where it is simulated, on little data."""
    if not record.simulated:
        real_data(record.data)
    fewer = {"forearm_sim": "{presses: 10}", "gratings_sim": "{repeats: 3}"}.get(record.data, "{}")
    monkeypatch.setattr(run_folder, "write_run_report", lambda *_: None)  # slow; tested elsewhere
    command = [tmp_path if word == "DIR" else word for word in shlex.split(record.recipe)[1:]]
    somatozoo(*command, "--trainer.max_steps", 1, "--data.simulator", fewer)
    new, shipped = zoo.load(tmp_path), zoo.load(record.name)
    assert new.settings == shipped.settings
    assert next(iter(record.metrics)) in json.loads((tmp_path / "metrics.json").read_text())
    if fewer == "{}":
        assert shipped.provenance["data"].items() <= new.provenance["data"].items()


def test_help_needs_no_torch():
    script = (
        "import sys, zoo.cli\n"
        "for words in ([], ['train'], ['study'], ['deploy']):\n"
        "    try: zoo.cli.main([*words, '--help'])\n"
        "    except SystemExit as end: assert end.code == 0\n"
        "assert not {'torch', 'numpy', 'datamodules'} & set(sys.modules)"
    )
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert out.count(b"usage: somatozoo") == 4


def test_list_needs_neither_torch_nor_datamodules():
    script = (
        "import sys, zoo.cli; zoo.cli.main(['list', '--json']);"
        "assert not {'torch', 'datamodules'} & set(sys.modules)"
    )
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    records = json.loads(out)
    assert [record["name"] for record in records] == [record.name for record in zoo.list_models()]
    assert {"task", "data", "simulated", "metrics", "licence"} <= set(records[0])


def changed(**entries):
    def save(path):
        checkpoint = torch.load(SHIPPED)
        checkpoint["somatozoo"] |= entries
        torch.save(checkpoint, path)

    return save


def flip_a_bit(path):
    content = bytearray(SHIPPED.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (Path.touch, "empty"),
        (lambda path: path.write_bytes(SHIPPED.read_bytes()[:9000]), "cut off"),
        (flip_a_bit, "checksum"),
        (lambda path: torch.save({"state_dict": {}}, path), "not written by somatozoo"),
        (changed(format_version=99), "Upgrade"),
        (changed(family="pathlib.Path"), "no family"),
        (changed(provenance=Path("object")), "Python objects"),
    ],
)
def test_a_bad_checkpoint_is_refused_by_name(make, message, tmp_path):
    make(tmp_path / "bad.ckpt")
    with pytest.raises(zoo.InputError, match=rf"bad\.ckpt: .*{message}"):
        zoo.load(tmp_path / "bad.ckpt")
