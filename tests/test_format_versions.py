"""What users stored with each format version still opens; a newer version is refused."""

import csv
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from _somatozoo.errors import InputError
from datamodules.motor_units.own import as_arrays
from datamodules.motor_units.readers import read_file
from datamodules.skin.readers import read_presses
from datamodules.store import FORMAT_VERSION, LazyTrials
from datamodules.texture.readers import read_slides
from tests.format_files import make
from zoo.checkpoint import CHECKPOINT_FORMAT
from zoo.dynapse.netlist_file import NETLIST_FORMAT, as_record, read_netlist

FILES = Path(make.__file__).parent
READERS = {
    "skin": lambda path: read_presses(path).as_arrays(),
    "texture": lambda path: read_slides(path).as_arrays(),
    "force": lambda path: as_arrays(read_file(path)),
}


def up_to(newest):
    """A version without its folder fails, so a new version cannot come without fixtures."""
    return pytest.mark.parametrize(
        "folder", [FILES / str(n + 1) for n in range(newest)], ids=lambda folder: folder.name
    )


@up_to(FORMAT_VERSION)
@pytest.mark.parametrize("family", READERS)
def test_a_store_holds_what_was_put_in(family, folder):
    found = READERS[family](folder / f"{family}.h5")
    for name, expected in make.arrays(family).items():
        values = found["force" if name == "force_pct_mvc" else name]
        values = list(values) if isinstance(values, LazyTrials) else values
        values = np.asarray(values).astype(np.asarray(expected).dtype)
        if values.dtype.kind == "f":
            np.testing.assert_allclose(values.squeeze(), expected, rtol=1e-12)
        else:
            assert values.tolist() == list(expected)


@up_to(CHECKPOINT_FORMAT)
@pytest.mark.parametrize("family", READERS)
def test_a_checkpoint_predicts_what_it_did(family, folder, somatozoo):
    out = somatozoo("predict", folder / f"{family}.ckpt", folder / f"{family}.h5").out
    then = list(csv.DictReader((folder / f"{family}.csv").read_text().splitlines()))
    assert then
    later = csv.DictReader((FILES / "2" / f"{family}.csv").read_text().splitlines())
    for now, row, corrected in zip(csv.DictReader(out.splitlines()), then, later, strict=True):
        for column, cell in row.items():
            if column in ("label", "finger"):
                assert now[column] == cell
            elif folder.name == "1" and column in ("x_mm", "y_mm"):
                # That release printed where the estimate had drifted. These weights are those of
                # folder 2, which holds the places to the same precision.
                assert float(now[column]) == pytest.approx(float(corrected[column]), abs=2e-4)
            else:
                assert float(now[column]) == pytest.approx(float(cell), abs=2e-4)


@up_to(NETLIST_FORMAT)
def test_a_netlist_keeps_its_wiring_and_biases(folder):
    stored = json.loads((folder / "netlist.json").read_text())
    now = as_record(read_netlist(folder / "netlist.json"))
    assert [cam["type"] for cam in now["neurons"][1]["cams"]] == ["GABA_B", "NMDA"]
    for key in ("inputs", "neurons", "biases"):
        assert now[key] == stored[key]


@pytest.mark.parametrize("family", READERS)
def test_a_newer_checkpoint_or_store_is_refused(family, tmp_path, refused):
    model, store = FILES / "1" / f"{family}.ckpt", FILES / "1" / f"{family}.h5"
    checkpoint = torch.load(model, weights_only=True)
    checkpoint["somatozoo"] = {"format_version": CHECKPOINT_FORMAT + 1}
    torch.save(checkpoint, tmp_path / "new.ckpt")
    assert "Upgrade somatozoo" in refused("predict", tmp_path / "new.ckpt", store)

    with h5py.File(newer := shutil.copy(store, tmp_path), "a") as file:
        file.attrs["somatozoo_format"] = FORMAT_VERSION + 1
    assert "Upgrade somatozoo" in refused("predict", model, newer)
    assert "Upgrade somatozoo" in refused("convert", newer, "--out", tmp_path / "out.h5")


def test_a_newer_netlist_is_refused(tmp_path):
    (tmp_path / "netlist.json").write_text(json.dumps({"format_version": NETLIST_FORMAT + 1}))
    with pytest.raises(InputError, match="Upgrade somatozoo"):
        read_netlist(tmp_path)
