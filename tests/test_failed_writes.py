"""A full disk leaves the old file, and nothing else."""

import io
import json
import resource
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pytest

from datamodules.store import _PatientFile
from tests import netlists
from tests.children import command, side_by_side
from zoo.dynapse import netlist_file, write_netlist

FILES = Path(__file__).parent / "format_files" / "1"


def with_too_little_room(jobs):
    """The system refuses to let a file grow beyond the limit, as it does on a full disk.

    That is set in a process of its own, where it cannot harm the test runner's files.
    """

    def run(arguments):
        err = io.StringIO()
        with redirect_stdout(io.StringIO()), redirect_stderr(err):
            return command(*arguments), err.getvalue()

    _, most = resource.getrlimit(resource.RLIMIT_FSIZE)
    for out, arguments in jobs:
        assert run(arguments)[0] == 0, arguments
        size = out.stat().st_size
        out.write_text("old")
        for room in (10, size // 2, size - 1):
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, most))
            outcome = run(arguments)
            resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
            print(json.dumps([str(out), *outcome]))


@pytest.mark.slow
def test_a_full_disk_during_convert_export_or_predict(tmp_path):
    skin, chip = FILES / "skin.ckpt", tmp_path / "chip"
    commands = {
        f"{family}.h5": ["convert", FILES / f"{family}.h5", "--overwrite", "--out"]
        for family in ("skin", "texture", "force")
    } | {
        "a.onnx": ["export", skin, "--to", "onnx", "--rate-hz", 20, "--out"],
        "a.nir": ["export", FILES / "texture.ckpt", "--to", "nir", "--approximate", "--out"],
        "spikes.csv": ["predict", skin, FILES / "skin.h5", "--spikes"],
    }
    jobs = [(tmp_path / name, [*each, tmp_path / name]) for name, each in commands.items()]
    jobs += [
        (chip / "netlist.json", ["export", FILES / "force.ckpt", "--to", "dynapse", "--out", chip])
    ]
    [ended] = side_by_side(lambda: with_too_little_room(jobs))
    assert ended.status == 0, ended.output

    outcomes = [json.loads(line) for line in ended.output.splitlines()]  # and nothing else is said
    assert len(outcomes) == 3 * len(jobs)
    for out, status, said in outcomes:
        assert (status, Path(out).read_text()) == (2, "old")
        assert said.splitlines()[-1].startswith(f"somatozoo: error: {out}: ")
    assert set(tmp_path.rglob("*")) == {chip, chip / "biases.txt", *(out for out, _ in jobs)}


def test_hdf5_reads_back_what_did_not_reach_the_disk(tmp_path):
    """It would otherwise parse whatever lay in its buffer, and now and then crash."""

    def job():
        with _PatientFile(tmp_path / "a") as file:
            resource.setrlimit(resource.RLIMIT_FSIZE, (4, 4))
            for place, content in (0, b"abcdef"), (2, b"X"), (7, b"Y"):
                file.seek(place)
                file.write(content)
            file.seek(1)
            file.readinto(buffer := bytearray(b"?" * 8))
            return not (file.failure and buffer == b"bXdef\0Y\0")

    assert side_by_side(job)[0].status == 0


def test_a_netlist_is_not_written_without_its_biases(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("no room")

    (tmp_path / "netlist.json").write_text("old")
    monkeypatch.setattr(netlist_file, "write_biases", fail)
    with pytest.raises(OSError, match="no room"):
        write_netlist(tmp_path, netlists.netlist([netlists.neuron(0, (0, 1, 5))]))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
