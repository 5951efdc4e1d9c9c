"""Downloads, from a server of the test's own on loopback."""

import functools
import hashlib
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from datamodules import downloads

CONTENT = b"1,2,3\n4,5,6\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """(the server's copy, our copy, the requests so far) of a set called 'toy'."""
    original = tmp_path / "server" / "toy" / "a" / "data.csv"
    original.parent.mkdir(parents=True)
    original.write_bytes(CONTENT)
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *args):
            requests.append(self.path)

    server = HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path / "server"))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}"
    files = {"a/data.csv": hashlib.sha256(CONTENT).hexdigest()}
    toy = downloads.DataSet("a toy", "Toy Licence 1.0", "the test", f"{url}/toy/", files)
    monkeypatch.setitem(downloads.data_sets(), "toy", toy)
    monkeypatch.setenv("SOMATOZOO_MIRROR", url)
    monkeypatch.setenv("SOMATOZOO_DATA", str(tmp_path / "data"))
    yield original, tmp_path / "data" / "toy" / "a" / "data.csv", requests
    server.shutdown()
    server.server_close()


def test_a_set_is_fetched_once_and_again_only_if_damaged(served, somatozoo):
    _, ours, requests = served
    outcome = somatozoo("download", "toy")
    assert outcome.out.strip() == str(ours.parents[1])
    assert "Toy Licence 1.0" in outcome.err
    somatozoo("download", "toy")
    assert (ours.read_bytes(), len(requests)) == (CONTENT, 1)
    ours.write_bytes(CONTENT[:5])
    somatozoo("download", "toy")
    assert ours.read_bytes() == CONTENT


@pytest.mark.parametrize(("fault", "cause"), [("changed", "SHA-256"), ("gone", "404")])
def test_a_failed_download_leaves_no_file(fault, cause, served, refused):
    original, ours, _ = served
    original.write_bytes(b"other") if fault == "changed" else original.unlink()
    assert cause in refused("download", "toy")
    assert not list(ours.parent.iterdir())


def test_an_unknown_set_gets_the_nearest_name(refused):
    assert "Did you mean 'eflesh'" in refused("download", "eflsh")


@pytest.mark.parametrize("name", ["ortone2026", "forearm-presses", "eflesh"])
def test_the_pinned_checksums_are_those_of_the_real_files(name, real_data):
    folder = real_data(name)
    for file, sha256 in downloads.data_sets()[name].files.items():
        assert hashlib.sha256((folder / file).read_bytes()).hexdigest() == sha256
