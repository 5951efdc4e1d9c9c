import os
from pathlib import Path
from typing import NamedTuple

import pytest

from _somatozoo.files import data_home
from zoo.cli import main

# The tests' arrays are small, and on a busy machine threads that wait for each other are slow.
os.environ.setdefault("OMP_NUM_THREADS", "1")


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
