"""What can be told of the requirements offline. `make resolve` and `make lowest` tell the rest."""

import subprocess
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
REQUIREMENTS = [
    Requirement(line)
    for lines in (PROJECT["dependencies"], *PROJECT["optional-dependencies"].values())
    for line in lines
]


def plan(*arguments):
    command = ["make", "--dry-run", "--always-make", "-C", ROOT, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_the_demo_installs_no_extra_and_can_take_the_cpu_build():
    assert ".[" not in plan("demo") and ".[dev]" in plan("test")
    assert "--torch-backend cpu" in plan("demo", "TORCH=cpu")


def test_windows_is_asked_for_nothing_that_it_lacks():
    windows = {"sys_platform": "win32"}
    asked = {each.name for each in REQUIREMENTS if not each.marker or each.marker.evaluate(windows)}
    assert "torch" in asked and not asked & {"neuron", "triton"}
    assert "/bin/" not in plan("demo", "OS=Windows_NT")


def test_jsonargparse_is_new_enough_to_have_instantiate():
    [requirement] = [each for each in REQUIREMENTS if each.name == "jsonargparse"]
    assert "4.48.0" not in requirement.specifier
