"""The limits on a user's file, and what no file can do. Every file here is small and harmless."""

import codecs
import csv
import gzip
import pickle
import struct
import zipfile
import zlib
from html.parser import HTMLParser
from pathlib import Path

import h5py
import nir
import numpy as np
import openpyxl
import pytest
import torch
from scipy.io import savemat

import zoo
from _somatozoo.errors import InputError
from datamodules.pickles import read_pickle
from datamodules.skin.readers import read_presses
from datamodules.tables import read_table
from datamodules.texture.readers import read_slides
from zoo.config import load_config, parse_yaml
from zoo.dynapse import read_netlist
from zoo.evaluation.report import table_as_csv

FILES = Path(__file__).parent / "format_files" / "1"
ZEROS = np.zeros((10, 2000, 5))  # 0.8 MB, and a kilobyte when packed


def as_h5(path, shape=None, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("signals", shape, float, **options)


def as_workbook(path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1"] = 1, 2
    book.save(path)


def as_checkpoint(path):
    torch.save({"somatozoo": torch.zeros(1).expand(200_000)}, path)


def as_nir(path):
    weights = np.zeros((300, 300))
    nir.write(path, nir.NIRGraph.from_list(nir.Linear(weights)))


LARGE = {
    "a.npz": (lambda path: np.savez_compressed(path, signals=ZEROS), read_presses),
    "a.npy": (lambda path: np.save(path, ZEROS), read_presses),
    "a.mat": (lambda path: savemat(path, {"signals": ZEROS}, do_compression=True), read_presses),
    "a.pkl": (lambda path: path.write_bytes(pickle.dumps({"a": [ZEROS[0]] * 10})), read_pickle),
    "a.h5": (lambda path: as_h5(path, (20_000, 5)), read_presses),
    "unwritten.h5": (lambda path: as_h5(path, ZEROS.shape), read_presses),
    "a.csv": (lambda path: path.write_text("1.5,2\n" * 20_000), read_table),
    "a.csv.gz": (lambda path: path.write_bytes(gzip.compress(b"1.5,2\n" * 20_000)), read_table),
    "a.xlsx": (as_workbook, read_table),
    "a.yaml": (lambda path: path.write_text("family: skin\nmodel: {}\n" + "#" * 200), load_config),
    "a.json": (lambda path: path.write_bytes((FILES / "netlist.json").read_bytes()), read_netlist),
    "a.ckpt": (as_checkpoint, zoo.load),
    "a.nir": (as_nir, zoo.load_nir),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_file_beyond_a_limit_is_refused(name, tmp_path, monkeypatch):
    write, read = LARGE[name]
    write(tmp_path / name)
    monkeypatch.setenv("SOMATOZOO_LIMIT_FACTOR", "1e-4")
    with pytest.raises(InputError, match=r"the limit is .*SOMATOZOO_LIMIT_FACTOR"):
        read(tmp_path / name)


def test_a_store_may_be_larger_than_the_limit_on_memory(tmp_path, monkeypatch):
    as_h5(tmp_path / "a.h5", data=ZEROS + 1)
    monkeypatch.setenv("SOMATOZOO_LIMIT_FACTOR", "1e-4")
    assert read_presses(tmp_path / "a.h5", 100).trial(9).sum() == 10_000


def test_a_size_that_is_only_claimed_is_refused_at_the_real_limits(tmp_path, refused):
    as_h5(tmp_path / "a.h5", (10**6, 10**4, 100), chunks=True)
    savemat(tmp_path / "a.mat", {})
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    with (tmp_path / "a.mat").open("ab") as file:
        file.write(struct.pack("<II", 15, len(packed)) + packed)
    for name in ("a.h5", "a.mat"):
        assert "limit is 4,000.0 MB" in refused("convert", tmp_path / name, "--out", tmp_path / "o")


@pytest.mark.parametrize(
    ("rows", "message"),
    [("0,0.1,1e12", "number the trials"), ("0,0.1,0\n0,1e12,0", "the limit is a week")],
)
def test_a_short_list_of_spikes_cannot_ask_for_endless_work(rows, message, tmp_path, refused):
    (tmp_path / "a.csv").write_text(f"unit,time_s,trial\n{rows}\n")
    assert message in refused("predict", FILES / "force.ckpt", tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" * 60 + "]" * 60, "nested"),
        ("[" * 600 + "]" * 600, "nested"),
        ("&a [*a]", "contains itself"),
        ("- &a0 [1]\n" + "".join(f"- &a{k + 1} [*a{k}, *a{k}]\n" for k in range(40)), "limit"),
        ("!!python/name:os.getcwd", "not valid YAML"),
    ],
    ids=["deep", "deeper", "loop", "aliases", "python"],
)
def test_yaml_is_bounded(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text)


def test_nesting_is_bounded(tmp_path):
    (tmp_path / "a.json").write_text("[" * 100_000)
    loop = []
    loop.append(loop)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps({"signals": loop}))
    with h5py.File(tmp_path / "deep.nir", "w") as file:
        file.create_group("node/nodes" + "/a" * 60)
    with h5py.File(tmp_path / "loop.nir", "w") as file:
        file["node/nodes/a"] = file.create_group("node")
    readers = {".json": read_netlist, ".pkl": read_presses, ".nir": zoo.load_nir}
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="nested more than 50 levels"):
            readers[path.suffix](path)


def test_a_link_to_the_folder_above_is_not_followed(tmp_path):
    for label in ("silk", "wool"):
        (tmp_path / label).mkdir()
        np.save(tmp_path / label / "1.npy", np.ones((4, 2)))
    (tmp_path / "wool" / "all").symlink_to(tmp_path)
    assert read_slides(tmp_path).labels == ["silk", "wool"]


@pytest.mark.parametrize("way", ["link", "soft link", "raw file", "virtual"])
@pytest.mark.parametrize("kind", ["store", "nir", "mat"])
def test_hdf5_reads_no_other_file(kind, way, tmp_path):
    other, path = str(tmp_path / "other.h5"), tmp_path / "a"
    as_h5(other, data=np.ones((4, 2)))
    with h5py.File(path, "w", userblock_size=512) as file:
        if way == "link":
            file["signals"] = h5py.ExternalLink(other, "signals")
        elif way == "soft link":
            file["z"], file["signals"] = h5py.ExternalLink(other, "/"), h5py.SoftLink("/z/signals")
        elif way == "raw file":
            file.create_dataset("signals", (4, 2), "u1", external=[(other, 0, 8)])
        else:
            layout = h5py.VirtualLayout((4, 2), float)
            layout[:] = h5py.VirtualSource(other, "signals", (4, 2))
            file.create_virtual_dataset("signals", layout)
    if kind == "mat":
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.raises(InputError, match=r"'(signals|z)' is kept in another file"):
        (zoo.load_nir if kind == "nir" else read_presses)(path)


class Calls:
    """Unpickled, it is `function(*arguments)`, with `state` set."""

    def __init__(self, function, *arguments, state=None):
        self.parts = function, arguments, state

    def __reduce__(self):
        return self.parts


def test_no_file_runs_code(tmp_path, refused):
    mark = Calls(Path.touch, tmp_path / "ran")
    torch.save({"somatozoo": mark}, tmp_path / "a.ckpt")
    assert "Python objects" in refused("evaluate", tmp_path / "a.ckpt")
    (tmp_path / "a.pkl").write_bytes(pickle.dumps({"signals": mark}))
    np.save(tmp_path / "a.npy", np.array([mark]))
    np.savez(tmp_path / "a.npz", signals=np.array([mark]))
    for name in ("a.pkl", "a.npy", "a.npz"):
        said = refused("predict", FILES / "skin.ckpt", tmp_path / name)
        assert "Python objects" in said or "only arrays and plain containers" in said
    with h5py.File(tmp_path / "a.nir", "w") as file:
        file["node/nodes/a/type"] = f"open({str(tmp_path / 'ran')!r}, 'w')"
    with pytest.raises(InputError, match="not supported"):
        zoo.load_nir(tmp_path / "a.nir")
    assert not (tmp_path / "ran").exists()


def test_a_checkpoint_names_no_class_to_import(tmp_path, refused):
    checkpoint = torch.load(FILES / "skin.ckpt", weights_only=True)
    checkpoint["somatozoo"]["family"] = "pathlib.Path"
    torch.save(checkpoint, tmp_path / "a.ckpt")
    assert "no family 'pathlib.Path'" in refused("evaluate", tmp_path / "a.ckpt")


REBUILD = np.empty(0).__reduce__()[0]


@pytest.mark.parametrize(
    "content",
    [
        Calls(codecs.encode, b"a", "hex"),
        Calls(np.ndarray, (1,), "u1", b"a"),
        Calls(REBUILD, np.ndarray, (0,), b"b", state=(1, (2,), np.dtype(object), False, [1])),
    ],
    ids=["a codec", "an array over a buffer", "too few items"],
)
def test_a_pickle_gets_no_more_of_numpy_than_arrays_need(content, tmp_path):
    (tmp_path / "a").write_bytes(pickle.dumps(content))
    with pytest.raises(InputError):
        read_pickle(tmp_path / "a")


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_a_pickles_arrays_come_back(protocol, tmp_path):
    cube = np.arange(24.0).reshape(2, 3, 4)
    content = [cube, cube.T, cube.transpose(1, 0, 2), cube.astype(">i2"), cube[:0], cube > 3]
    content += [np.array(["a", "crêpe"]), np.array([1, "a"], object), np.float32(0.5), np.str_("a")]
    notes = [np.zeros(2, [("a", int), ("b", object)]), np.zeros(2, "i4,f8"), np.datetime64("2020")]
    (tmp_path / "a").write_bytes(pickle.dumps((content, notes), protocol))
    for found, expected in zip(read_pickle(tmp_path / "a")[0], content, strict=True):
        assert np.asarray(found).tolist() == expected.tolist()


@pytest.mark.parametrize("name", ["a.ckpt", "a.npz"])
def test_an_archive_writes_nothing(name, tmp_path, monkeypatch, somatozoo):
    (folder := tmp_path / "inner").mkdir()
    monkeypatch.chdir(folder)
    with zipfile.ZipFile(folder / name, "w") as archive:
        archive.writestr("../outside.npy", b"text")
    files = (name, FILES / "skin.h5") if name == "a.ckpt" else (FILES / "skin.ckpt", name)
    somatozoo("predict", *files, status=2)
    assert sorted(tmp_path.rglob("*")) == [folder, folder / name]


def test_csv_cells_are_no_formulas():
    texts = ["=1+1", " @a", "-a", "+1+1", "a;=1", "a\r=1", "-1.5", "a,b", -2.0]
    lines = table_as_csv([{"=a": text} for text in texts]).splitlines(keepends=True)
    assert [cell for (cell,) in csv.reader(lines)] == [
        *("'=a", "'=1+1", "' @a", "'-a", "'+1+1", "a;'=1", "a\n'=1", "-1.5", "a,b", "-2.0")
    ]


@pytest.mark.slow
def test_class_names_stay_text(tmp_path, somatozoo):
    labels = ['=1+1 <b id="x">', "@<script>$\\frac$"]
    signals = np.random.default_rng(0).normal(size=(12, 20, 2))
    data = tmp_path / "<i>.npz"
    np.savez(data, signals=signals, labels=labels * 6, rate_hz=50)
    run = tmp_path / "run"
    somatozoo(
        "train", "--config", "texture/classifier", "--data.path", data, "--updates", 1, "--out", run
    )

    tags, text, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), text.append
    parser.feed((run / "report.html").read_text(encoding="utf-8"))
    assert not tags & {"b", "i", "script"}
    assert any(label in "".join(text) for label in labels)
    rows = list(csv.DictReader(somatozoo("predict", run, data).out.splitlines()))
    assert len(rows) == 12
    assert {row["label"] for row in rows} <= {f"'{label}" for label in labels}
