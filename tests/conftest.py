import copy
import gc
import os
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from _somatozoo.files import data_home
from zoo.cli import main

# The tests' arrays are small, and on a busy machine threads that wait for each other are slow.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The libraries hold a million objects. Each sweep of them takes most of a second."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(autouse=True)
def same_draws():
    """What a test draws does not depend on the tests that its process ran before."""
    import numpy as np
    import torch

    np.random.seed(0)  # noqa: NPY002
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def slides_read_once():
    """FabricSlide's 966 files take seconds to read, so each test gets a copy of one reading."""
    from datamodules.texture.readers import read_slides

    real, readings = data_home() / "fabricslide", {}

    def read(path, *given, **named):
        if path != real:
            return read_slides(path, *given, **named)
        if (key := repr((given, named))) not in readings:
            readings[key] = read_slides(path, *given, **named)
        return copy.deepcopy(readings[key])

    with pytest.MonkeyPatch.context() as patch:
        for name, module in list(sys.modules.items()):
            if name.startswith("datamodules") and vars(module).get("read_slides") is read_slides:
                patch.setattr(module, "read_slides", read)
        yield


@pytest.fixture(autouse=True, scope="session")
def brief_baselines():
    """Every run fits its baselines, but their networks make only a few updates."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("zoo.baselines.models._MOST_MULTIPLY_ADDS", 1e7)
        yield


@pytest.fixture(autouse=True, scope="session")
def no_network():
    """Every download goes to a closed port on this machine, unless a test serves its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOMATOZOO_MIRROR", "http://127.0.0.1:9")
        patch.setenv("NO_PROXY", "127.0.0.1")
        yield


@pytest.fixture(scope="session")
def real_data():
    """real_data('eflesh') is that set's folder. Without it the test is skipped, or fails in CI."""

    def folder(name) -> Path:
        path = data_home() / name
        if not path.is_dir():
            give_up = pytest.fail if os.environ.get("SOMATOZOO_REQUIRE_DATA") else pytest.skip
            give_up(f"the real data '{name}' is not in SOMATOZOO_DATA")
        return path

    return folder


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def somatozoo(capsys):
    """Runs a command in this process, and checks its exit status."""

    def run(*arguments, status=0) -> Outcome:
        capsys.readouterr()
        outcome = Outcome(main([str(argument) for argument in arguments]), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture
def refused(somatozoo):
    """Runs a command that must fail as a user's mistake, and returns its one message."""

    def run(*arguments) -> str:
        outcome = somatozoo(*arguments, status=2)
        messages = [
            line for line in outcome.err.splitlines() if line.startswith("somatozoo: error:")
        ]
        assert outcome.out == ""
        assert messages == outcome.err.splitlines()[-1:]
        return messages[0]

    return run
