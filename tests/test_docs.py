"""Each page of the manual is followed from top to bottom, in a folder with a user's files."""

import io
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.io import savemat

import zoo
from datamodules import SkinDataModule
from datamodules.motor_units import HandSimulator, write_hyser
from datamodules.motor_units.emg_simulator import simulate_emg
from datamodules.skin.simulator import ForearmSimulator
from tests import labelled
from tests.children import command, processes
from tests.manual import PAGES, ROOT, examples, small
from zoo.config import parse_yaml
from zoo.dynapse import Emulator, write_netlist
from zoo.network import Graph
from zoo.studies import study_names

EACH_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def skin_files(_):
    """Each of these writes the files that a page speaks of, and returns its snippets' variables."""
    presses = ForearmSimulator(presses=12).simulate().as_arrays()
    np.savez("presses.npz", **{name: each for name, each in presses.items() if each is not None})
    signals = SkinDataModule("presses.npz")[0]["signals"]
    np.savetxt("recording.csv", signals, delimiter=",")
    Path("my.yaml").write_bytes((ROOT / "configs/skin/sf_dir.yaml").read_bytes())
    return {"signals": signals, "chunk": signals[:100]}


def own_skin(_):
    skin_files(_)
    return dict(np.load("presses.npz"))


def texture_files(_):
    random = np.random.default_rng(0)
    slides = random.normal(size=(2, 8, 150, 16)) * np.reshape([1, 3], (2, 1, 1, 1))
    header = ",".join(["time_s", *(f"taxel {number}" for number in range(16))])

    def write(path, signals):
        rows = np.column_stack([np.arange(len(signals)) / 35.6, signals])
        np.savetxt(path, rows, delimiter=",", header=header, comments="")

    for label, own in zip(("silk", "wool"), slides, strict=True):
        Path("my_slides", label).mkdir(parents=True)
        for number, signals in enumerate(own):
            write(f"my_slides/{label}/{number}.csv", signals)
    write("slide.csv", slides[0, 0])
    volts = random.uniform(0, 1e-3, (380, 2))
    return {"signals": slides[1, 0], "chunk": slides[1, 0, :20], "volts": volts}


def force_files(_):
    hand = HandSimulator(seed=2, fingers=1, trials=3, flexor_units=6, extensor_units=4)
    write_hyser("FOLDER", hand, side=4)
    emg = [simulate_emg(hand, 0, trial, side=4)[0][:, 48:] for trial in range(2)]
    for trial in range(2):
        force = {"force_pct_mvc": hand.task(0, trial).force_pct_mvc, "force_rate_hz": 100}
        savemat(f"trial{trial + 1}.mat", {"emg": emg[trial], "emg_rate_hz": 2048, **force})
    counts = np.random.default_rng(0).poisson(0.005, (2048, 5))
    return {"counts": counts, "emg": emg[0], "later_emg": emg[1]}


def export_files(_):
    runpy.run_path(ROOT / "examples/snntorch_to_chip.py", run_name="__main__")
    inputs = np.random.default_rng(0).random((2, 50, 12)) < 0.3
    return skin_files(_) | {"inputs": inputs, "Emulator": Emulator, "write_netlist": write_netlist}


def stimulation_files(real_data):
    import mne

    raw = mne.io.read_raw(real_data("eeglab-sample") / "eeglab_data.set", verbose="error")
    raw.crop(0, 90).save("recording_raw.fif", verbose="error")
    corners = [(0, 0), (0.5, 0), (0.5, 0.5), (0, 0.5)]
    Path("outlines.csv").write_text(
        "outline,x_mm,y_mm" + "".join(f"\na,{x},{y}" for x, y in corners)
    )
    return skin_files(real_data)


FILES = {
    "data": own_skin,
    "python": lambda _: labelled.tones(),
    "texture": texture_files,
    "force": force_files,
    "export": export_files,
    "stimulation": stimulation_files,
}
REAL_DATA = {
    "skin": ["ortone2026", "forearm-presses", "eflesh"],
    "cuneate": ["ortone2026"],
    "texture": ["fabricslide"],
    "force": ["openhdemg-sample"],
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.stem)
def test_a_pages_commands_and_snippets_run(page, somatozoo, real_data, tmp_path, monkeypatch):
    for name in REAL_DATA.get(page.stem, []):
        real_data(name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
    variables = {"np": np, "zoo": zoo, "Path": Path} | FILES.get(page.stem, skin_files)(real_data)
    for language, text in examples(page):
        if language == "python":
            exec(text, variables)
        elif language == "yaml":
            network = parse_yaml(text)["network"]
            assert len(Graph.parse(network).projections) == len(network["projections"])
        elif text.startswith("make "):
            # `make` itself would install, or run these tests. Its `somatozoo` commands do run.
            plan = ["make", "--dry-run", "--no-print-directory", "-C", ROOT, shlex.split(text)[1]]
            steps = subprocess.run(plan, capture_output=True, text=True, check=True).stdout
            for line in re.findall(r"/(somatozoo .*)", steps):
                somatozoo(*small(line))
        elif " ddp " in text:  # test_distributed.py shows that the command starts them itself
            processes(2, lambda _, text=text: command(*small(text)))
        else:
            sensor, _, line = text.rpartition(" | ")
            if sensor:
                pipe = io.BufferedReader(io.BytesIO(Path("recording.csv").read_bytes()))
                monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(pipe))
            assert line.startswith("somatozoo "), line
            somatozoo(*small(line))


@EACH_PAGE
def test_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", page.read_text("utf-8"))
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_page_model_and_study_is_listed():
    readme, models = ((ROOT / name).read_text("utf-8") for name in ("README.md", "docs/models.md"))
    assert [page for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
    names = [record.name for record in zoo.list_models()] + study_names()
    assert [name for name in names if f"`{name}`" not in models] == []


def test_the_citation_file_credits_each_downloadable_set():
    from datamodules.downloads import data_sets

    references = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["references"]
    scopes = " ".join(each["scope"] for each in references)
    assert [name for name in data_sets() if name not in scopes] == []
