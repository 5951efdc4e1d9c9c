"""Every model of the zoo against its record, and the checkpoint format."""

import hashlib
import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import zoo
from zoo.cli.ship import card
from zoo.registry import CHECKPOINTS

RECORDS = pytest.mark.parametrize("record", zoo.list_models(), ids=lambda record: record.name)
SHIPPED = CHECKPOINTS / "skin" / "sf_dir.forearm_sim.ckpt"


@RECORDS
def test_the_card_and_the_checkpoint_match_the_record(record):
    assert (CHECKPOINTS / f"{record.name}.md").read_text(encoding="utf-8") == card(record)
    path = CHECKPOINTS / f"{record.name}.ckpt"
    assert path.exists() == bool(record.sha256)
    if path.exists():
        assert hashlib.sha256(path.read_bytes()).hexdigest() == record.sha256
        settings = torch.load(path, weights_only=True)["hyper_parameters"]
        assert json.loads(json.dumps(settings)) == settings


@RECORDS
def test_evaluate_repeats_the_cards_metrics(record, somatozoo, real_data):
    if not record.simulated:
        real_data(record.data)
    measured = json.loads(somatozoo("evaluate", record.name, "--json").out)
    # Another processor may round the encoder's logarithm differently, and so move a few spikes.
    assert {name: measured[name] for name in record.metrics} == pytest.approx(
        record.metrics, rel=0.03, abs=0.003
    )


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
