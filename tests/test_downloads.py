"""Downloads, from a server of the test's own on loopback."""

import errno
import functools
import hashlib
import os
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pooch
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


def test_a_connection_that_breaks_leaves_no_file(served, refused, somatozoo, monkeypatch):
    _, ours, _ = served
    with monkeypatch.context() as patch:
        patch.setattr(
            SimpleHTTPRequestHandler, "copyfile", lambda _, file, out: out.write(file.read(5))
        )
        assert "Connection broken" in refused("download", "toy")
    assert not list(ours.parent.iterdir())
    somatozoo("download", "toy")
    assert ours.read_bytes() == CONTENT


def test_a_full_disk_leaves_no_file(served, refused, monkeypatch):
    def fill(_, url, path, *arguments):
        Path(path).write_bytes(CONTENT[:5])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(pooch.HTTPDownloader, "__call__", fill)
    assert os.strerror(errno.ENOSPC) in refused("download", "toy")
    assert not list(served[1].parent.iterdir())


def test_a_list_of_checksums_that_was_cut_off_is_not_kept(served, refused):
    original, ours, _ = served
    listing = original.parents[2] / "hyser" / "SHA256SUMS.txt"
    listing.parent.mkdir()
    name = "1dof_dataset/subject01_session1/1dof_raw_finger1_sample1.hea"
    listing.write_text(f"{'0' * 64}  {name}\n{'0' * 30}")
    assert "cut off" in refused("download", "hyser")
    assert not list((ours.parents[2] / "hyser").iterdir())


def test_an_unknown_set_gets_the_nearest_name(refused):
    assert "Did you mean 'eflesh'" in refused("download", "eflsh")


@pytest.mark.parametrize("name", ["ortone2026", "forearm-presses", "eflesh"])
def test_the_pinned_checksums_are_those_of_the_real_files(name, real_data):
    folder = real_data(name)
    for file, sha256 in downloads.data_sets()[name].files.items():
        assert hashlib.sha256((folder / file).read_bytes()).hexdigest() == sha256
