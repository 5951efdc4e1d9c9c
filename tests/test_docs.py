"""Each page of the manual is followed from top to bottom, in a folder with a user's files."""

import io
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.io import savemat

import datamodules
import zoo
from datamodules import SkinDataModule
from datamodules.motor_units import HandSimulator, write_hyser
from datamodules.motor_units.emg_simulator import simulate_emg
from datamodules.skin.simulator import ForearmSimulator
from docs import write_reference
from tests import labelled
from tests.children import command, processes
from tests.manual import PAGES, REFERENCE, ROOT, examples, small
from zoo.config import parse_yaml
from zoo.network import Graph
from zoo.studies import study_names

MOST_WORDS = 14_000


def name_of(page):
    return (
        page.stem
        if page.parent.name not in ("results", "reference")
        else f"{page.parent.name}/{page.stem}"
    )


def skin_files(_):
    """Each of these writes the files that a page speaks of, and returns its snippets' variables."""
    presses = ForearmSimulator(presses=12).simulate().as_arrays()
    np.savez("presses.npz", **{name: each for name, each in presses.items() if each is not None})
    signals = SkinDataModule("presses.npz")[0]["signals"]
    np.savetxt("recording.csv", signals, delimiter=",")
    Path("my.yaml").write_bytes((ROOT / "configs/skin/sf_dir.yaml").read_bytes())
    return {"signals": signals, "chunk": signals[:100]}


def armband_files(_):
    emg = np.random.default_rng(0).normal(0, 10, (24, 200, 8)).round()
    np.savez("my_emg.npz", signals=emg, rate_hz=200, labels=np.arange(24) % 2)
    return {}


def briefly(train):
    """`zoo.train`, with few updates wherever a page asks for the config's own."""

    def brief(*given, overrides=None, **named):
        return train(*given, overrides={"updates": 4} | (overrides or {}), **named)

    return brief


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
    "README": lambda _: labelled.tones(),
    "tutorial": lambda _: {},
    "data": lambda _: labelled.pushes(),
    "fine-tuning": armband_files,
    "python": lambda _: labelled.tones(),
    "texture": texture_files,
    "force": force_files,
    "stimulation": stimulation_files,
}
REAL_DATA = {
    "results/force": ["openhdemg-sample"],
    "dynapse": ["openhdemg-sample"],
    "training": ["openhdemg-sample"],
    "force": ["openhdemg-sample"],
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=name_of)
def test_a_pages_commands_and_snippets_run(page, somatozoo, real_data, tmp_path, monkeypatch):
    for name in REAL_DATA.get(name_of(page), []):
        real_data(name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
    monkeypatch.setattr(zoo, "train", briefly(zoo.train))
    variables = FILES.get(name_of(page), skin_files)(real_data)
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


@pytest.mark.parametrize("page", PAGES + REFERENCE, ids=name_of)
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
    assert [x for x in PAGES[1:] if f"({x.relative_to(ROOT).as_posix()})" not in readme] == []
    names = [record.name for record in zoo.list_models()] + study_names()
    assert [name for name in names if f"`{name}`" not in models] == []


def test_the_manual_stays_short():
    words = [word for page in PAGES for word in page.read_text("utf-8").split()]
    assert sum(any(map(str.isalnum, word)) for word in words) < MOST_WORDS


def test_the_reference_is_that_of_the_code():
    """If this fails, run `make docs`."""
    assert {page.name: page.read_text("utf-8") for page in REFERENCE} == write_reference.pages()


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference/python.md").read_text("utf-8")
    names = [f"zoo.{name}" for name in zoo.__all__ if name != "nn"]
    names += [f"zoo.nn.{name}" for name in zoo.nn.__all__]
    own = set(datamodules.__all__) - {"FAMILIES", "DataSettings"}  # listed as keys and their values
    names += [f"datamodules.{name}" for name in own]
    assert [name for name in names if f"### {name}\n" not in text] == []


@pytest.mark.slow
def test_the_site_builds_without_a_warning(tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    assert 'href="docs/tutorial.html"' in (tmp_path / "index.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in study_names() if name != "eeg-response"])
def test_a_study_runs_from_the_command(name, somatozoo, real_data, tmp_path):
    """The EEG study needs a file, and is run with its page."""
    if name == "texture-boards":
        real_data("fabricslide")
    somatozoo(*small(f"somatozoo study {name} --out {tmp_path}"))
    assert "<table" in (tmp_path / "report.html").read_text("utf-8")


def test_the_citation_file_credits_each_downloadable_set():
    from datamodules.downloads import data_sets

    references = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["references"]
    scopes = " ".join(each["scope"] for each in references)
    assert [name for name in data_sets() if name not in scopes] == []
