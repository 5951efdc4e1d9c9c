"""Where commands write: never over an input, through links and pipes, and checked first."""

import base64
import os
import re
import shutil
import tempfile
import threading
import warnings
from pathlib import Path

import pytest

from _somatozoo.errors import InputError
from _somatozoo.files import check_output
from zoo.cli.arguments import parse_arguments
from zoo.cli.commands import predict as predict_command
from zoo.cli.outputs import checked_outputs
from zoo.evaluation.figures import new_figure
from zoo.evaluation.report import Section, picture_of, write_report

FILES = Path(__file__).parent / "format_files" / "1"
HEADER = "trial,population,time_ms,neuron\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with a run, its data, and other names for both."""
    monkeypatch.chdir(tmp_path)
    for name, source in (("run/model.ckpt", "skin.ckpt"), ("data/a.h5", "skin.h5")):
        Path(name).parent.mkdir()
        shutil.copy(FILES / source, name)
    Path("run/metrics.json").write_text("{}")
    Path("run/history.csv").write_text("unit,time_s\n0,1\n")
    Path("link.gif").symlink_to("run/model.ckpt")
    Path("twin.csv").hardlink_to("data/a.h5")
    return tmp_path


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


PREDICT = "predict run data/a.h5 --trial 0 --spikes"


@pytest.mark.parametrize(
    "command",
    [
        "predict run/model.ckpt data/a.h5 --trial 0 --spikes run/model.ckpt",
        f"{PREDICT} run/model.ckpt",
        f"{PREDICT} run/metrics.json",
        f"{PREDICT} twin.csv",
        f"{PREDICT} both.gif --animate both.gif",
        "predict run data --spikes data/a.h5",
        "predict run data/a.h5 --animate link.gif",
        "export run --to onnx --out link.gif",
        "export run --to nir --data.path data/a.h5 --out data/../data/a.h5",
        "convert data/a.h5 --out twin.csv --overwrite",
        "decompose data/a.h5 --out units.csv --save-filters data/a.h5",
        "pulses run/history.csv --out run/history.csv",
        "train --config skin/sf_dir --init run --out run --overwrite",
        "train --config skin/sf_dir --data.path run/history.csv --out run --overwrite",
    ],
)
def test_no_output_replaces_an_input(command, folder, refused):
    before = contents(folder)
    assert "would overwrite" in refused(*command.split())
    assert contents(folder) == before


def test_an_earlier_output_in_the_run_folder_is_replaced_behind_its_link(folder, somatozoo):
    (real := Path("run/spikes.csv")).write_text("old")
    real.chmod(0o600)
    Path("link.csv").symlink_to(real)
    somatozoo(*PREDICT.split(), "link.csv")
    assert Path("link.csv").is_symlink()
    assert real.read_text().startswith(HEADER)
    assert real.stat().st_mode & 0o777 == 0o600


def test_results_below_the_data_folder_may_be_written_again(folder):
    Path("data/chip").mkdir()
    Path("data/chip/progress.npz").touch()
    arguments = parse_arguments(["deploy", "run", "--data.path", "data", "--out", "data/chip"])
    with checked_outputs(arguments):
        check_output(Path("data/chip/progress.npz"))
        with pytest.raises(InputError, match="would overwrite"):
            check_output(Path("data/a.h5"))


def test_a_pipe_and_a_descriptor_are_written_through(folder, somatozoo):
    somatozoo(*PREDICT.split(), "plain.csv")
    expected, received = Path("plain.csv").read_text(), []
    os.mkfifo(pipe := Path("pipe"))
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    somatozoo(*PREDICT.split(), pipe)
    reader.join(60)
    assert received == [expected]
    assert pipe.is_fifo()

    with Path("plain.csv").open("a") as file:
        somatozoo(*PREDICT.split(), f"/dev/fd/{file.fileno()}")
    assert Path("plain.csv").read_text() == 2 * expected


@pytest.mark.parametrize(
    "command",
    [
        "predict run data --spikes OUT/spikes.csv",
        "predict run data --spikes OUT/locked.csv",
        "export run --to onnx --out OUT/new/a.onnx",
        "export run --to dynapse --out OUT",
        "convert data --out OUT/a.h5",
        "train --config skin/sf_dir --out OUT/run",
        "deploy run --out OUT",
        "study skin-energy --out OUT",
    ],
)
def test_a_read_only_folder_is_refused_before_the_work(command, refused, monkeypatch):
    monkeypatch.setattr(predict_command, "run", pytest.fail)
    refused("predict")  # imports all that the check needs, while it can be read
    with tempfile.TemporaryDirectory() as name:
        Path(name, "locked.csv").touch(0o444)
        Path(name).chmod(0o555)
        monkeypatch.chdir(name)
        monkeypatch.setenv("SOMATOZOO_DATA", name)
        user = os.geteuid()
        os.seteuid(user or 65534)  # root may write anywhere
        try:
            message = refused(*command.replace("OUT", name).split())
        finally:
            os.seteuid(user)
    assert re.search(f"error: {name}.*(Permission denied|write-protected)", message)
    assert ".tmp" not in message


def labelled(text):
    figure, (axes,) = new_figure(1, 1, 1)
    axes.set_yticks([0], [text])
    return figure


def test_letters_that_matplotlib_lacks_are_left_to_the_browser(tmp_path):
    with warnings.catch_warnings(action="error"):
        sections = [Section(text, figure=labelled(text)) for text in ("silk", "絹")]
        write_report(tmp_path / "report.html", "fabrics", sections)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    (first, _), (second, image) = re.findall(r'src="data:image/(.*?);base64,(.*?)"', page)
    assert (first, second) == ("png", "svg+xml")
    assert ">絹</text>" in base64.b64decode(image).decode()


def test_a_png_takes_such_letters_from_another_font():
    letter = "\N{SCRIPT SMALL G}"  # which is in Matplotlib's STIX, and so on every machine
    with pytest.warns(UserWarning, match="missing from font"):
        labelled(letter).savefig(os.devnull, format="png")
    with warnings.catch_warnings(action="error"):
        picture_of(figure := labelled(letter))
        figure.savefig(os.devnull, format="png")
