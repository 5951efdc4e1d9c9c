"""The product as a user installs it, away from the checkout and without the network."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import pytest

import zoo
from tests import skins

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
SF_DIR = "skin/sf_dir.forearm_sim"
OFFLINE = "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"


class Environment:
    """A new one, with this one's dependencies, whose commands run in a project of the user's."""

    def __init__(self, folder):
        self.prefix, self.project = folder / "venv", folder / "my project"
        venv.create(self.prefix, symlinks=os.name != "nt")
        paths = sysconfig.get_paths("venv", {"base": self.prefix, "platbase": self.prefix})
        self._scripts = Path(paths["scripts"])
        # The .pth files of a folder added this way are not read, and so the checkout stays out.
        dependencies = {sysconfig.get_path("purelib"), sysconfig.get_path("platlib")}
        (Path(paths["purelib"]) / "dependencies.pth").write_text("\n".join(dependencies))

        for name in ("datamodules/__init__.py", "configs/__init__.py", "configs/skin/sf_dir.yaml"):
            (self.project / name).parent.mkdir(parents=True, exist_ok=True)
            (self.project / name).write_text("raise SystemExit('this file is not for somatozoo')")

    def run(self, program, *arguments, succeeds=True):
        variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        command = [self._scripts / program, *map(str, arguments)]
        done = subprocess.run(
            command, cwd=self.project, env=variables, capture_output=True, text=True
        )
        assert (done.returncode == 0) == succeeds, done.stderr
        return done.stdout

    def install(self, source):
        self.run("python", "-c", "import zoo.registry", succeeds=False)
        self.run("python", "-m", "pip", "install", *OFFLINE, "--ignore-installed", source)
        return self


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", folder, ROOT]
    subprocess.run(build, check=True)
    (wheel,) = folder.glob("somatozoo-*.whl")
    return Environment(folder).install(wheel)


def test_it_lists_every_model(installed):
    listed = json.loads(installed.run("somatozoo", "list", "--json"))
    assert [record["name"] for record in listed] == [record.name for record in zoo.list_models()]


def main_job(environment, *more):
    """Train from a bundled config, in a user's script. One interpreter does all, to save time."""
    np.savez(environment.project / "skin.npz", **skins.recordings())
    data = "--data.path", "skin.npz", *map(str, skins.QUICK)
    commands = [["train", "--config", "skin/sf_dir", "--out", "run", *data], *more]
    signals = np.zeros((100, 21))
    signals[20:80, 10] = 0.1
    np.save(environment.project / "press.npy", signals)
    script = f"""
import json, sys, numpy, zoo
contacts = zoo.load("{SF_DIR}").predict(numpy.load("press.npy"), 100)
del sys.path[0]  # the command does not see the project's own `datamodules`
import zoo.cli
for command in {commands}:
    assert zoo.cli.main(command) == 0
print(json.dumps([zoo.__file__, contacts]))
"""
    (environment.project / "script.py").write_text(script)
    source, contacts = json.loads(environment.run("python", "script.py").splitlines()[-1])
    assert Path(source).is_relative_to(environment.prefix)
    assert contacts == [list(contact) for contact in zoo.load(SF_DIR).predict(signals, 100)] != []
    assert zoo.load(environment.project / "run").channels == 9
    assert (environment.project / "run" / "report.html").stat().st_size


def test_the_wheel_trains_predicts_and_exports(installed):
    import onnxruntime

    main_job(installed, ["export", SF_DIR, "--to", "onnx", "--out", "skin.onnx"])
    session = onnxruntime.InferenceSession(installed.project / "skin.onnx")
    assert session.get_inputs()[0].shape[-1] == 21


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
def test_an_install_from_a_git_url_trains_and_predicts(tmp_path):
    environment = Environment(tmp_path).install(f"git+{ROOT.as_uri()}")
    assert SF_DIR in environment.run("somatozoo", "list", "--json")
    main_job(environment)
