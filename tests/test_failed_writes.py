"""A full disk leaves the old file, and nothing else."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests import netlists
from zoo.dynapse import netlist_file, write_netlist

FILES = Path(__file__).parent / "format_files" / "1"

# The system refuses to let a file grow beyond the limit, as it does on a full disk. That is set in
# a process of its own, where it cannot harm the test runner's files.
SCRIPT = """
import contextlib, io, json, resource, sys
from pathlib import Path
from zoo.cli import main

def run(arguments):
    err = io.StringIO()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(err):
        return main(arguments), err.getvalue()

_, most = resource.getrlimit(resource.RLIMIT_FSIZE)
for out, arguments in json.loads(sys.argv[1]):
    assert run(arguments)[0] == 0, arguments
    size = Path(out).stat().st_size
    Path(out).write_text("old")
    for room in (10, size // 2, size - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, most))
        outcome = run(arguments)
        resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
        print(json.dumps([out, *outcome]))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs a limit on the size of files")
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
    listed = json.dumps([(str(out), list(map(str, each))) for out, each in jobs])
    done = subprocess.run([sys.executable, "-c", SCRIPT, listed], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")

    outcomes = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(outcomes) == 3 * len(jobs)
    for out, status, said in outcomes:
        assert (status, Path(out).read_text()) == (2, "old")
        assert said.splitlines()[-1].startswith(f"somatozoo: error: {out}: ")
    assert set(tmp_path.rglob("*")) == {chip, chip / "biases.txt", *(out for out, _ in jobs)}


def test_a_netlist_is_not_written_without_its_biases(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("no room")

    (tmp_path / "netlist.json").write_text("old")
    monkeypatch.setattr(netlist_file, "write_biases", fail)
    with pytest.raises(OSError, match="no room"):
        write_netlist(tmp_path, netlists.netlist([netlists.neuron(0, (0, 1, 5))]))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
