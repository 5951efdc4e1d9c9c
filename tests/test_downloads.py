"""Downloads, from a server of the test's own on loopback."""

import functools
import hashlib
import resource
import threading
import time
from email.utils import formatdate
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from _somatozoo.files import protecting
from datamodules import downloads, transfer

CONTENT = b"1,2,3\n4,5,6\n"


@pytest.fixture
def waits(monkeypatch):
    """The seconds of each wait, which is not really waited."""
    seconds = []
    monkeypatch.setattr(transfer, "time", SimpleNamespace(sleep=seconds.append, time=time.time))
    return seconds


@pytest.fixture
def served(tmp_path, monkeypatch, waits):
    """(the server's copy, our copy, the requests so far) of a set called 'toy'."""
    original = tmp_path / "server" / "toy" / "a" / "data.csv"
    original.parent.mkdir(parents=True)
    original.write_bytes(CONTENT)
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *args):
            requests.append(self.path)

    server = ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path / "server")
    )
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
    with protecting([ours]):  # as when it is a command's input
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


def test_a_full_disk_leaves_no_file(served, refused):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    served[0].write_bytes(bytes(2**21))
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20 + 5, limits[1]))
    try:
        assert "make room" in refused("download", "toy")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(served[1].parent.iterdir())


@pytest.fixture
def replies(served, monkeypatch):
    """replies(*functions) has each answer one request, before the server behaves again."""
    waiting, usual = [], SimpleHTTPRequestHandler.do_GET
    monkeypatch.setattr(
        SimpleHTTPRequestHandler,
        "do_GET",
        lambda self: (waiting.pop(0) if waiting else usual)(self),
    )
    return lambda *functions: waiting.extend(functions)


def reply(status, body=b"", **headers):
    def send(handler):
        handler.send_response(status)
        for name, value in headers.items():
            handler.send_header(name.replace("_", "-"), value)
        handler.end_headers()
        handler.wfile.write(body)

    return send


def test_it_waits_as_told_and_tries_again(served, replies, waits, somatozoo, monkeypatch):
    monkeypatch.setattr(transfer, "_STALL_S", 0.5)
    soon = formatdate(time.time() + 100, usegmt=True)
    replies(reply(429, Retry_After=7), reply(503, Retry_After=soon), reply(503))
    replies(lambda handler: handler.rfile.read(1))  # says nothing until the client gives up
    assert "trying again in 7 s" in somatozoo("download", "toy").err
    assert waits[:4] == [7, pytest.approx(100, abs=30), 4, 8]
    assert served[1].read_bytes() == CONTENT


def test_it_gives_up_in_the_end_and_at_once_if_waiting_cannot_help(replies, waits, refused):
    replies(*[reply(503)] * 6, reply(403), reply(429, Retry_After=86400))
    assert "503" in refused("download", "toy")
    assert "403" in refused("download", "toy")
    assert "86400 s" in refused("download", "toy")
    assert waits == [1, 2, 4, 8, 16]


@pytest.mark.parametrize("host", ["resumes", "starts again", "has another file"])
def test_a_large_file_goes_on_where_it_broke_off(host, served, replies, somatozoo, refused):
    content, mib, asked = bytes(range(256)) * 3 * 2**12, 2**20, []
    served[0].write_bytes(content)
    downloads.data_sets()["toy"].files["a/data.csv"] = hashlib.sha256(content).hexdigest()

    def rest(handler):
        asked.append(start := int(handler.headers["Range"].removeprefix("bytes=")[:-1]))
        reply(206, content[start : start + mib], Content_Length=len(content) - start)(handler)

    first = bytes(mib) if host == "has another file" else content[:mib]
    replies(reply(200, first, Content_Length=len(content)), rest, reply(403))
    refused("download", "toy")
    assert not served[1].exists()
    replies(*[rest] * (host != "starts again"))
    somatozoo("download", "toy")
    assert asked == [mib] + [2 * mib] * (host != "starts again")
    assert [file.read_bytes() == content for file in served[1].parent.iterdir()] == [True]


@pytest.mark.parametrize("form", ["URL", "folder", "file URL"])
def test_one_set_may_have_a_mirror_with_its_sources_layout(form, served, somatozoo, monkeypatch):
    original, ours, _ = served
    folder = original.parents[1].rename(original.parents[2] / "v2.0")
    url = downloads.data_sets()["toy"].url.replace("/toy/", "/v2.0")
    mirror = {"URL": url, "folder": str(folder), "file URL": folder.as_uri()}[form]
    monkeypatch.setenv("SOMATOZOO_MIRROR_TOY", mirror)
    somatozoo("download", "toy")
    assert ours.read_bytes() == CONTENT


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
